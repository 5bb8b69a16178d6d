"""How each feature is asked for, and which pairs of features are refused.

A new feature needs one entry in `TABLE`. Run this file to rewrite the tables of docs/what-works.md.
"""

import itertools
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

import dask.dataframe as dd
import numpy as np
import pandas as pd

import drtl_jax as drtl
from drtl_jax.core.equations import METHODS
from drtl_jax.engine import features
from drtl_jax.options import OPTIONS

PAGE = Path(__file__).parents[2] / "docs" / "what-works.md"

OUTCOMES = get_args(features.OutcomeName)
DESIGNS = get_args(features.DesignName)
PLACES = tuple(place.name for place in features.PLACES)
AXES = (OUTCOMES, tuple(METHODS), DESIGNS, PLACES)  # a fit has exactly one of each
# "score" is both an outcome and the option that gives it. Here it is one feature, and counts as an outcome.
EXTRAS = tuple(name for name in (*OPTIONS, *features.DERIVED) if name not in OUTCOMES)
NAMES = (*itertools.chain(*AXES), *EXTRAS)
CENSORED = {"cox", "competing"}
HORIZON = 1.5


# The designs. Each takes a cohort in which every row has x, and gives the frames of a fit.


def two_samples(cohort):
    return cohort[cohort.measured], cohort[~cohort.measured].drop(columns="x")


def one_frame(cohort):
    return (cohort.assign(x=cohort.x.where(cohort.measured)),)


def several_sources(cohort):
    source, target = two_samples(cohort)
    return {"early": source[source.early], "late": source[~source.early]}, target


# The places. Each takes the frames and the arguments of a fit, and gives its result.


def in_memory(frames, formula, **options):
    return drtl.fit(formula, *frames, **options)


def on_dask(frames, formula, **options):
    def in_parts(rows):
        if isinstance(rows, dict):
            return {name: in_parts(own) for name, own in rows.items()}
        return dd.from_pandas(rows, npartitions=2)

    return drtl.fit(formula, *map(in_parts, frames), **options)


def at_two_sites(frames, formula, method, **options):
    """An exchange takes no `method`. Its result has all three, in `comparison()`."""
    rows = dict(zip(["source", "target"], frames, strict=True))
    step = drtl.exchange(formula, rows["target"], "target", **options)
    while isinstance(step, drtl.Message):
        step = drtl.exchange(formula, rows[step["to"]], step["to"], step, **options)
    return step


# The derived quantities. Each gives numbers that would be the same in any unit of z.


class Fitted(NamedTuple):
    result: Any
    case: frozenset[str]  # the features that were asked for
    z_factor: float = 1.0  # what z was multiplied by

    def factors(self, terms):
        """What takes each term's coefficient back to z's first unit."""
        return np.where([term.split(": ")[-1] == "z" for term in terms], self.z_factor, 1.0)


class Numbers(NamedTuple):
    values: Any = ()  # functions of the weighted distribution of the rows alone
    errors: Any = ()  # those that also depend on how many rows there are, such as standard errors


def _of_table(table, factors=1.0):
    errors = [table["std_error"] * factors, *([1 / table["df"]] if "df" in table else [])]
    return Numbers(table["estimate"] * factors, errors)


def coefficients(fitted):
    table = fitted.result.tidy()
    if isinstance(fitted.result, drtl.SiteFit):
        (method,) = fitted.case & set(METHODS)
        table = fitted.result.comparison()
        table = table[table["method"].str.lower() == method]
    return _of_table(table, fitted.factors(table["term"]))


def predict(fitted):
    rows = pd.DataFrame({"x": [0.0, 1.0], "z": np.array([-0.5, 1.0]) * fitted.z_factor, "exposure": [0.1, -0.1]})
    scale = "link" if "cox" in fitted.case else "response"
    table = fitted.result.predict(rows.assign(treated=1), scale, alpha=0.05)
    return Numbers(table["estimate"], table["conf_high"] - table["conf_low"])


def marginal_effects(fitted):
    """Of a covariate with two levels, so that it shares its program with `marginal_means`."""
    return _of_table(fitted.result.marginal_effects("treated"))


def marginal_means(fitted):
    return _of_table(fitted.result.marginal_means({"treated": [0, 1]}))


def survival(fitted):
    return _of_table(fitted.result.survival([0.5, 1.0], at={"x": [1.0]}))


def restricted_mean(fitted):
    return _of_table(fitted.result.restricted_mean(1.0))


def cumulative_incidence(fitted):
    return _of_table(fitted.result.cumulative_incidence(1.0))


def proportional_hazards(fitted):
    return Numbers(errors=fitted.result.proportional_hazards()["statistic"])


def efficiency_bound(fitted):
    bound = fitted.result.efficiency_bound()
    factors = fitted.factors(bound.index)
    return Numbers(errors=bound * np.outer(factors, factors))


def influence(fitted):
    found = fitted.result.influence
    # A repeated row keeps its label, and each copy has the influence of the one weighted row.
    each_row = pd.concat([rows[~rows.index.duplicated()] for rows in (found.source, found.target)])
    return Numbers(each_row * fitted.factors(each_row.columns))


def raked_weights(fitted):
    return Numbers(errors=fitted.result.raked_weights.dropna())


def bootstrap(fitted):
    # Dask has only multipliers, so the fit in memory that it is compared with must use them too.
    draws = fitted.result.bootstrap(8, weights="multiplier" if "Dask" in fitted.case else None).draws
    return Numbers(errors=draws * fitted.factors(draws.columns))


def describe(fitted):
    """The share that is treated, which is rounded."""
    table = fitted.result.describe().set_index("Variable")
    shares = table.loc["treated = 1, n (%)"].filter(regex="^(Source|Target)").str.extract(r"([\d.]+)%")
    return Numbers(shares[0].astype(float))


def diagnostics(fitted):
    checks = fitted.result.diagnostics()
    if isinstance(fitted.result, drtl.SiteFit):  # its checks are text, and the numbers are its attributes
        checks, text = fitted.result, str(checks)
        assert f"count as {checks.effective_sample_size:,.0f}" in text
    if "two sites" in fitted.case:
        return Numbers(errors=[checks.effective_sample_size])
    tested = checks.tests[checks.tests["df"] > 0]  # there is no test of a cross-fitted or stabilised DR
    return Numbers(errors=[checks.effective_sample_size, *checks.variance["source"], *tested["p_value"]])


def sensitivity(fitted):
    shift_by = {"z": 0.2 / fitted.z_factor}
    table = fitted.result.sensitivity(outcome_shift=[0.0, 0.1], shift_by=shift_by).tidy()
    return _of_table(table, fitted.factors(table["term"]))


def report(fitted):
    """The first estimate of x that the page prints, which is a rounded ratio if the model has one."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        fitted.result.report(path, **{} if "two sites" in fitted.case else {"exposure": "treated"})
        page = path.read_text("utf-8")
    printed = re.search(r">(?:1: )?x</t[dh]>\s*<td[^>]*>([^< ]+)[< ]", page)
    return printed[1].replace("−", "-")


class Feature(NamedTuple):
    label: str  # in the docs
    named: str  # a pattern for how a refusal names it
    arguments: Mapping[str, Any] = {}  # of the fit, for an outcome, a method or an option
    call: Callable | None = None  # for a design, a place or a derived quantity


def _option(name, value, meaning, named=None):
    return Feature(f"{meaning}, `{name}=`", named or f"{name}=", {name: value})


def _derived(call, meaning, named):
    return Feature(f"{meaning}, `{call.__name__}`", f"{call.__name__}|{named}", call=call)


TABLE = {
    "glm": Feature("GLM", "generalised linear", {"formula": "y ~ x + z + treated"}),
    "score": Feature("Other score", "score=", {"formula": "y ~ x + z + treated", "score": drtl.scores.probit()}),
    "cox": Feature("Cox", "Cox", {"formula": "Surv(time, died) ~ x + z + treated"}),
    "competing": Feature(
        "Competing risks", "competing risks|Cox|Surv", {"formula": "CompetingRisks(time, cause) ~ x + z + treated"}
    ),
    "dr": Feature("DR", "DR", {"method": "dr"}),
    "iw": Feature("IW", "IW", {"method": "iw"}),
    "imp": Feature("IMP", "IMP", {"method": "imp"}),
    "raking": Feature("Raking", "raking", {"method": "raking"}),
    "two samples": Feature("Two samples", "two samples", call=two_samples),
    "one frame": Feature("One frame", "one frame", call=one_frame),
    "several sources": Feature("Several sources", "several sources", call=several_sources),
    "memory": Feature("Memory", "memory", call=in_memory),
    "Dask": Feature("Dask", "Dask", call=on_dask),
    "two sites": Feature("Two sites", "two sites", call=at_two_sites),
    "link": _option("link", "log", "A link"),
    "missing_covariates": _option("missing_covariates", ["x"], "Naming X"),
    "density_ratio": _option("density_ratio", drtl.ExponentialTilt(". + I(z**2)"), "A model for the weights"),
    "covariate_model": _option("covariate_model", drtl.Gaussian(". + I(z**2)"), "A model for X"),
    "start": _option("start", None, "Starting values"),  # `arguments_of` gives one for each coefficient
    "offset": _option("offset", "exposure", "An offset"),
    "integration": _option("integration", drtl.Quadrature(12), "How X is integrated out"),
    "survey": _option("survey", drtl.Survey("w"), "A survey design"),
    "cross_fit": _option("cross_fit", drtl.CrossFit(folds=2), "Cross-fitting", "cross-fit"),
    "stabilise": _option("stabilise", True, "Steadier weights"),
    "ties": _option("ties", "breslow", "Tied times"),
    "horizon": _option("horizon", HORIZON, "An end of follow-up"),
    "auxiliary": _option("auxiliary", ["ward"], "Auxiliary columns"),
    "gaps": _option("gaps", drtl.Impute(2), "Imputed gaps", "gaps"),
    "small_sample": _option("small_sample", True, "Intervals for few events"),
    "person": _option("person", "id", "Several rows for a person", "person"),
    "predict": _derived(predict, "Predictions", "predict"),
    "marginal_effects": _derived(marginal_effects, "Average effects", "marginal effect"),
    "marginal_means": _derived(marginal_means, "Average outcomes", "marginal effects? (and|or) mean"),
    "survival": _derived(survival, "Survival curves", "survival"),
    "restricted_mean": _derived(restricted_mean, "Mean time free of events", "restricted mean"),
    "cumulative_incidence": _derived(cumulative_incidence, "Risks by cause", "cumulative incidence"),
    "proportional_hazards": _derived(proportional_hazards, "A test of constant hazard ratios", "proportional hazards"),
    "efficiency_bound": _derived(efficiency_bound, "The least possible variance", "efficiency bound"),
    "influence": _derived(influence, "Each row's influence", "influence"),
    "raked_weights": _derived(raked_weights, "Weights for another program", "raked_weights"),
    "bootstrap": _derived(bootstrap, "The bootstrap", "bootstrap"),
    "describe": _derived(describe, "Table 1", "describe"),
    "diagnostics": _derived(diagnostics, "Checks of the models", "diagnostics"),
    "sensitivity": _derived(sensitivity, "Sensitivity analysis", "sensitivity"),
    "report": _derived(report, "An HTML report", "report"),
}


def in_order(names):
    return sorted(names, key=NAMES.index)


def arguments_of(case):
    arguments = {}
    for name in in_order(case):
        arguments |= TABLE[name].arguments
    if "start" in case:
        arguments["start"] = [0.1, 0.0, 0.0] * (1 + ("competing" in case)) if case & CENSORED else [-0.5, 0.1, 0.0, 0.0]
    return arguments


# The pairs.


def sets(*groups):
    return {frozenset(group) for group in groups}


# No declaration states these. The code refuses them where it meets them.
REFUSED_DEEPER = sets(
    *(
        ("raked_weights", name) for name in ("several sources", "cross_fit", "stabilise", "sensitivity", "person")
    ),  # as raking is
    ("person", "gaps"),
    ("person", "efficiency_bound"),
    ("stabilise", "cross_fit"),
    ("efficiency_bound", "one frame"),
    ("efficiency_bound", "several sources"),
)
REFUSED_TRIPLES = sets(("imp", "one frame", "sensitivity"))
# A `SiteFit` has shorter ones of its own.
SHORTER = sets(("two sites", "diagnostics"), ("two sites", "report"))
# These are accepted, and the option leaves the method's estimate as it was.
NO_EFFECT = sets(
    ("imp", "density_ratio"),
    ("iw", "covariate_model"),
    ("iw", "integration"),
    ("iw", "cross_fit"),
    ("imp", "cross_fit"),
)


def outcomes_of(name):
    """Those that a feature is declared to go with."""
    if name in OUTCOMES:
        return {name}
    declared = OPTIONS.get(name) or features.DERIVED.get(name)
    return set(declared.outcomes if declared and declared.outcomes else OUTCOMES)


def _all_pairs():
    alternatives = sets(*(pair for axis in AXES for pair in itertools.combinations(axis, 2)))
    # Alternatives cannot be asked for together, except that score= can be given with a Surv(...) outcome.
    return (sets(*itertools.combinations(NAMES, 2)) - alternatives) | sets(("cox", "score"), ("competing", "score"))


def _refused_by_declaration():
    refused = set()
    for one, other in PAIRS:
        if not outcomes_of(one) & outcomes_of(other):
            refused |= sets((one, other))
    for name, option in OPTIONS.items():
        refused |= sets(*((name, method) for method in METHODS if option.methods and method not in option.methods))
    refused |= sets(*((name, "gaps") for name, derived in features.DERIVED.items() if derived.if_pooled))
    for name, derived in features.DERIVED.items():
        refused |= sets(*((name, method) for method in METHODS if derived.method not in (None, method)))
    for method, names in features.REFUSED_BY.items():
        refused |= sets(*((method, name) for name in names))
    for place in features.PLACES:
        refused |= sets(*((name, place.name) for name in features.FEATURES if name not in place.allows))
    return refused


PAIRS = _all_pairs()
REFUSED = _refused_by_declaration() | REFUSED_DEEPER


# The page.

_START, _END = "<!-- Made by tests/pairs/features_table.py -->\n", "<!-- End of what it makes -->\n"


def _cell(row, column):
    pair = frozenset((row, column))
    if pair in REFUSED:
        return "**no**"
    if pair in SHORTER:
        return "short"
    if pair in NO_EFFECT:
        return "idle"
    return "✓" if pair in PAIRS else ""


def _grid():
    columns = list(itertools.chain(*AXES))
    lines = [["", *(TABLE[name].label for name in columns)], ["---", *[":-:"] * len(columns)]]
    for row in NAMES:
        if row not in PLACES:  # their columns say it all
            lines.append([TABLE[row].label, *(_cell(row, column) for column in columns)])
    return ["| " + " | ".join(cells) + " |" for cells in lines]


def _short_label(name):
    if name in EXTRAS:
        return f"`{name}=`" if name in OPTIONS else f"`{name}`"
    return TABLE[name].label


def _other_refusals():
    lines = []
    for position, name in enumerate(EXTRAS):
        others = [_short_label(other) for other in EXTRAS[position + 1 :] if {name, other} in REFUSED]
        if others:
            lines.append(f"- {_short_label(name)} with {' or '.join(others)}")
    for *firsts, last in sorted(map(in_order, REFUSED_TRIPLES)):
        lines.append(f"- {_short_label(last)} with both {' and '.join(map(_short_label, firsts))}")
    return lines


def with_current_tables(page):
    before, rest = page.split(_START)
    _, after = rest.split(_END)
    lines = ["", *_grid(), "", "These are refused too:", "", *_other_refusals(), "", ""]
    return before + _START + "\n".join(lines) + _END + after


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text("utf-8")), "utf-8")
