"""What a message says of itself, for the person who checks it before it leaves a site."""

OPENING = [
    "This is message {step} of a regression that two sites fit together with drtl-jax. It goes from the {sender} site "
    "to the {to} site.",
    "It holds names, the levels of categories, and sums, means and model parameters over all of a site's rows in the "
    "analysis. It has no list of rows or clusters, and no count of excluded rows.",
]
KNOTS = (
    "No knot or bound of a spline was taken from a smallest or largest value. Rows that share one were left out of "
    "the groups, if they would have filled over half of one."
)
KEY = (
    "Each number has its label. A table names its columns, and then its rows; a symmetric one stops at the diagonal. "
    "analysis: the formula and the options as they were typed. checksum: shows that no word or number has changed."
)
LABELS = {
    "rows": "The number of rows in the analysis.",
    "min_count": "The bound of the checks above.",
    "cells": "The rule that was applied.",
    "units": "What the checks counted: rows, or the declared clusters.",
    "parameters": "The number of parameters of the regression, the weights and the model of the missing covariates.",
    "data_checksum": "Eight characters that let the site notice a change in its own data. No row can be read from it.",
    "missing_covariates": "The names of the covariates that only the source has.",
    "link": "The kind of regression.",
    "levels": "The levels of each categorical or binary column, without their counts.",
    "decimal_levels": "The columns whose levels are named with a decimal point.",
    "features": "The names of the columns by which the source is weighted to resemble the target.",
    "coefficients": "The names of the regression's coefficients.",
    "log_scales": "Which of those covariates are modelled on a log scale.",
    "function_values": "What the analyst's own function gives at made-up points, to check the other site's. No data.",
    "ridge": "Whether that model needed a penalty to be finite.",
    "degrees_of_freedom": "Clusters minus strata in the survey design, or 0 if there is none.",
}
SUMS = {
    "transforms": "The centres of centred terms and the knots of splines, as this site's first message fixed them. "
    "Knots are made from a standard deviation and from means over groups of rows.",
    "means": "The mean of each of those columns.",
    "covariates": "For each covariate that only the source has: its levels, or its mean and standard deviation.",
    "moments": "The mean and the standard deviation of each column of the models.",
    "score_settings": "Any setting of the regression that was taken from the spread of the residuals.",
    "scales": "The typical size of each of the regression's equations.",
    "model_constants": "The means, standard deviations and levels that the model of those covariates is stated in.",
    "model_parameters": "The fitted parameters of the model of those covariates.",
    "at": "The current estimates of the regression's coefficients, for standardised columns.",
    "sum": "The mean of each of the regression's equations at those estimates.",
    "jacobian": "The derivatives of those means by the coefficients.",
    "curvature": "Their second derivatives, as 'equation | coefficient | coefficient', with equal ones given once. "
    "They are sent only if each product of three of the regression's columns meets the bound.",
    "covariance": "The covariance of those means and of model_parameters, for the standard errors.",
    "by_means": "How those means move with the target's means.",
    "integration_error": "How far each estimate moves under a finer numerical integration.",
    "effective_sizes": "The effective number of rows, before and after weighting.",
    "weighted_sds": "The standard deviation of each of the target's listed columns here, after weighting.",
    "iw_at": "The estimates by weighting alone, for comparison.",
    "iw_covariance": "This site's part of their covariance.",
    "iw_by_means": "How they move with the target's means.",
}
