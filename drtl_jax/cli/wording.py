"""The library's messages name its Python options. Here they get the flags."""

import re

# These are respelt where they stand.
_SPELLINGS = {
    r"\bstabilise=(True\b)?": "--stabilise",
    r"\bshared_clusters=True\b": "--shared-clusters yes",
    r"\bshared_clusters=False\b": "--shared-clusters no",
    r"\bmin_count\b": "--min-count",
    r"\b(role|received)=(?=[.,])": r"--\1",
    r"\bscale='(difference|ratio|odds_ratio)'": r"--scale \1",
    r"\bhorizon=(?=[0-9])": "--horizon ",
    r"\b(horizon|ties)=": r"--\1",
    r"\bmethod='(dr|iw|imp)'": r"--method \1",
    r"^by=(?=['\"])": "--by ",
    r"\bCompare marginal_means\b": "Compare --marginal-means",
    r"\bLeave out bootstrap=": "Leave out --bootstrap",
}
# These have no one spelling, so the flags are named after the message.
_FLAGS = {
    "missing_covariates": "--missing",
    "single_cluster=": "--single-cluster",
    "subpopulation=": "--subpopulation",
    "density_ratio": "--ratio-formula",
    r"covariate_model|(Gaussian|Categorical|Tilting|Bernoulli|Chain)\(": "--covariate-model and --covariate-formula",
    "integration=": "--nodes or --draws",
    "score=": "--score",
    "covariate=": "--shifted-covariate",
    "Name the one to plot": "--plot-against",
    "Bayesian weights": "--bootstrap-weights",
    "Use one of its values": "--codes, to compare a Stata or SPSS file's codes",
    "Code it the same way": "--codes, for a Stata or SPSS file whose codes match the other's numbers",
}


def respelt(message: str) -> str:
    for pattern, flag in _SPELLINGS.items():
        message = re.sub(pattern, flag, message)
    return message


def with_flags(message: str) -> str:
    flags = [flag for pattern, flag in _FLAGS.items() if re.search(pattern, message)]
    return respelt(message) + f" (Flags: {'; '.join(flags)}.)" * bool(flags)
