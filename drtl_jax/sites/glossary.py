"""What a message says of itself, for the person who checks it before it leaves a site."""

OPENING = [
    "This is message {step} of a regression that two sites fit together with drtl-jax. It goes from the {sender} site "
    "to the {to} site.",
    "It holds names, and sums, means and model parameters over all of a site's rows in the analysis. It holds no row, "
    "no identifier, no smallest or largest measurement, and no count of excluded rows.",
    "Before writing it, the {sender} site checked that no level, and no cell of two categorical or binary columns, has "
    "from 1 to min_count - 1 rows, and that the parameters are at most a third of its rows.",
    "analysis: the formula and the options as they were typed. checksum: shows that this file is unchanged.",
]
LABELS = {
    "rows": "The number of rows in the analysis.",
    "min_count": "The fewest rows that any level or cell was allowed.",
    "data_checksum": "Eight characters that let the site notice a change in its own data. No row can be read from it.",
    "missing_covariates": "The names of the covariates that only the source has.",
    "link": "The kind of regression.",
    "levels": "The levels of each categorical or binary column, without their counts.",
    "features": "The names of the columns by which the source is weighted to resemble the target.",
    "coefficients": "The names of the regression's coefficients.",
    "log_scales": "Which of those covariates are modelled on a log scale.",
    "function_values": "What the analyst's own function gives at made-up points, to check the other site's. No data.",
    "ridge": "Whether that model needed a penalty to be finite.",
    "degrees_of_freedom": "Clusters minus strata in the survey design, or 0 if there is none.",
}
SUMS = {
    "transforms": "The centres of centred terms and the knots of splines, made from means over groups of rows.",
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
    "curvature": "Their second derivatives by the coefficients.",
    "slopes": "Their derivatives by the parameters of the weights and of the covariates' model.",
    "covariance": "The covariance of the means of all the equations, for the standard errors.",
    "hessian": "The second derivatives of the mean losses by which the weights and that model were fitted.",
    "integration_error": "How far each estimate moves under a finer numerical integration.",
    "effective_sizes": "The effective number of rows, before and after weighting.",
    "weighted_sds": "The standard deviation of each of the target's listed columns here, after weighting.",
    "iw_at": "The estimates by weighting alone, for comparison.",
    "iw_jacobian": "As jacobian, for those estimates.",
    "iw_slopes": "As slopes, for those estimates.",
    "iw_covariance": "As covariance, for those estimates.",
}
