"""Who is in the study: which covariates are X, the usable rows, their design, their outcome and their follow-up."""
