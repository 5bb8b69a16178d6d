"""What a program written against a release can see: its names, signatures, flags, JSON and numbers.

Each `release-*.json` was written by running this file against that release, and is never rewritten. It holds the cases
that no earlier one does:

    python tests/released/observe.py > /some/scratch.json && mv /some/scratch.json tests/released/release-COMMIT.json
"""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.cli.parser import build_parser

FORMULA = "y ~ x + z2 + z3"
# Users receive these, and never construct them.
RESULTS = {"Fit", "Comparison", "Bootstrap", "Diagnostics", "Sensitivity", "Simulation", "Validation", "Estimate"}
RESULTS |= {"Estimates", "SiteFit", "Message"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def public(names):
    return sorted(name for name in names if not name.startswith("_"))


def signatures():
    """Every public name, with its parameters if it can be called."""
    found = {}
    for prefix, module in [("", drtl), ("scores.", drtl.scores), ("datasets.", drtl.datasets)]:
        for name in module.__all__:
            value = getattr(module, name)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[prefix + name] = signature(value) if callable(value) and not is_error and name not in RESULTS else []
            for member in public(dir(value)) if inspect.isclass(value) and not is_error else ():
                own = getattr(value, member)
                if inspect.isfunction(own) and own.__module__.startswith("drtl_jax"):
                    found[f"{prefix}{name}.{member}"] = signature(own)
    return found


def flags():
    """For each command, each argument's default, choices and whether it is required."""
    found = {}
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for position, action in enumerate(a for a in parser._actions if not a.option_strings):
            found[f"{command} #{position}"] = [action.default, list(action.choices or []), action.required]
        for action in parser._actions:
            for flag in action.option_strings:
                found[f"{command} {flag}"] = [action.default, list(action.choices or []), action.required]
    return found


def plain(value):
    """As JSON holds it."""
    if isinstance(value, pd.DataFrame):
        return {"index": plain(list(map(str, value.index)))} | {str(k): plain(v.tolist()) for k, v in value.items()}
    if isinstance(value, pd.Series):
        return {str(k): plain(v) for k, v in value.items()}
    if isinstance(value, dict):
        return {k: plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value


def frames():
    rng = np.random.default_rng(5)
    source, target = (
        frame.assign(
            g=rng.choice(list("abc"), len(frame)),
            w=rng.uniform(0.5, 2, len(frame)),
            stratum=np.arange(len(frame)) % 5,
            psu=np.arange(len(frame)) // 5 % 8,
            count=rng.poisson(np.exp(0.3 * frame.z2 + 0.5 * frame.y)),
            height=frame.z2 + frame.y + rng.normal(size=len(frame)),
        )
        for frame in drtl.datasets.simulated()
    )
    noise = rng.normal(size=(3, len(source)))
    return source.assign(
        crp=np.exp(0.3 * source.y + 0.5 * noise[0]),
        flag=1 * (source.x + noise[1] > 1),
        level=np.array(["former", "never", "current"])[np.digitize(source.y / 2 + noise[2], [-0.3, 0.8])],
    ), target


def fitted(formula, **options):
    fit = drtl.fit(formula, *frames(), **options)
    return {"tidy": fit.tidy(), "df": fit.df, "size": fit.effective_sample_size, "warnings": fit.warnings}


def members_of_a_fit():
    source, target = frames()
    fits = drtl.compare(FORMULA, source, target)
    fit = fits["dr"]
    checks, shifted, boot = fit.diagnostics(), fit.sensitivity([0, 0.5], [-0.2, 0.2]), fit.bootstrap(8, seed=3)
    tables = ["overlap", "largest_weights", "ratio_fit", "balance", "covariate_fit", "tests", "variance", "reading"]
    results = {"Fit": fit, "Comparison": fits, "Bootstrap": boot, "Diagnostics": checks, "Sensitivity": shifted}
    return {
        "members": {name: dict.fromkeys(public(dir(result)), True) for name, result in results.items()},
        "comparison": fits.tidy(exponentiate=True),
        "covariance": fit.cov_params(),
        "contrast": fit.contrast("2 * x - z2"),
        "wald": fit.wald_test("x = 0, z2 = z3"),
        "transform": fit.transform(lambda b: b["x"] / b["z2"]),
        "predict": fit.predict(source.head(3), alpha=0.1),
        "influence": {name: table.head(4) for name, table in fit.influence._asdict().items()},
        "bound": fit.efficiency_bound(),
        "diagnostics": {name: getattr(checks, name) for name in tables},
        "sensitivity": [shifted.tidy(), shifted.tipping_points()],
        "draws": [boot.draws, *(fit.bootstrap(8, 3, weights=kind).draws for kind in ("bayesian", "multiplier"))],
        "intervals": [boot.conf_int(kind=kind) for kind in ("percentile", "basic", "simultaneous")],
    }


def survey():
    design = drtl.Survey("w", "stratum", "psu", subpopulation="z3 > -1.5")
    fit = drtl.fit(FORMULA, *frames(), survey=design)
    return [fit.tidy(), fit.df, fit.bootstrap(8, seed=1).draws, fit.diagnostics().tests]


def arrays():
    source, target = frames()
    z, z_target = (np.c_[np.ones(len(frame)), frame.z2, frame.z3] for frame in (source, target))
    return tuple(drtl.estimate(source.y.to_numpy(), source.x.to_numpy(), z, target.y.to_numpy(), z_target))


def studies():
    checked = drtl.validate(FORMULA, frames()[0], target="psu < 4", mask="x")
    simulated = drtl.simulate("II", replications=2, seed=4)
    return [checked.tidy(), checked.complete, checked.regressions, checked.tests, simulated.tidy()]


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        assert main([*arguments, "--json"]) == 0
    found = json.loads(printed.getvalue())
    return found | {"provenance": dict.fromkeys(found["provenance"], True)}


def commands():
    with tempfile.TemporaryDirectory() as folder:
        source, target = (str(Path(folder) / name) for name in ("source.csv", "target.csv"))
        for frame, path in zip(frames(), (source, target), strict=True):
            frame.to_csv(path, index=False)
        return [
            command("fit", FORMULA, source, target, "--compare", "--diagnostics", "--shift", "1", "--bootstrap", "8"),
            command("demo", "--odds-ratios"),
            command("validate", FORMULA, source, "--target", "psu < 4", "--mask", "x"),
            command("simulate", "--configurations", "I", "--rows", "1500", "--replications", "2", "--methods", "dr"),
        ]


def margins():
    fit = drtl.fit("y ~ x * g + z2 + I(z2**2)", *frames())
    return [
        fit.marginal_effects("x", by="g"),
        fit.marginal_effects("z2"),
        fit.marginal_effects("g", "odds_ratio", bootstrap=8, seed=2),
        fit.marginal_means({"x": [0, 1]}),
    ]


def margins_without_refits():
    fit = drtl.fit(FORMULA, *frames(), cross_fit=drtl.CrossFit(3, repeats=2, seed=1))
    return [fit.marginal_effects("x", "ratio", bootstrap=count, seed=1) for count in (0, 8)]


def cox():
    rng = np.random.default_rng(7)
    source, target = (
        frame.assign(time=np.ceil(20 * rng.exponential(np.exp(-0.3 * frame.z2)).clip(max=2)), died=frame.y)
        for frame in frames()
    )
    fits = drtl.compare("Surv(time, died) ~ x + z2 + strata(g)", source, target, horizon=30)
    fit = fits["dr"]
    curves = [fits[method].survival([5, 20], {"x": [0, 1]}) for method in ("dr", "iw")]
    return [fits.tidy(), *curves, fit.proportional_hazards(), fit.bootstrap(8, seed=1).draws]


def one_frame():
    rows, _ = frames()
    design = drtl.Survey("w", "stratum", "psu")
    fit = drtl.fit(FORMULA, rows.assign(x=rows.x.where(rows.index % 3 > 0)), survey=design)
    return [fit.tidy(), fit.df, fit.bootstrap(8, seed=1).draws, fit.sensitivity(0.5).tidy(), fit.marginal_effects("x")]


def several_sources():
    source, target = frames()
    fit = drtl.fit(FORMULA, {"a": source[::2], "b": source[1::2]}, target)
    checks = fit.diagnostics()
    return [fit.tidy(), checks.sources, checks.estimates_by_source]


def set_aside():
    source, target = frames()
    fit = drtl.fit("y ~ x + z2 + g", source, target[target.g != "a"])
    return [fit.tidy(), fit.n_source, fit.warnings]


def two_sites():
    (source, target), received = frames(), None
    with contextlib.redirect_stderr(io.StringIO()):
        for role, rows in [("target", target), ("source", source)] * 2 + [("target", target)]:
            received = drtl.exchange(FORMULA, rows, role, received)
    return [received.comparison(), received.balance, received.variance]


def on_dask():
    import dask.dataframe as dd

    source, target = frames()
    fit = drtl.fit(FORMULA, source, dd.from_pandas(target, npartitions=2))
    return [fit.tidy(), fit.marginal_effects("x")]


def raking():
    fits = drtl.compare(FORMULA, *frames(), methods=["dr", "raking"])
    fit = fits["raking"]
    return [fits.tidy(), fit.raked_weights.head(4), fit.bootstrap(8, seed=1).draws, fit.marginal_effects("x")]


def competing_risks():
    rng = np.random.default_rng(8)
    source, target = (
        frame.assign(
            time=np.ceil(20 * rng.exponential(np.exp(-0.3 * frame.z2)).clip(max=2)),
            cause=frame.y * rng.integers(1, 3, len(frame)),
        )
        for frame in frames()
    )
    fit = drtl.fit("CompetingRisks(time, cause) ~ x + z2", source, target, horizon=30)
    at = {"x": [0, 1]}
    return [fit.tidy(), fit.cumulative_incidence(10, at), fit.restricted_mean(10, at, contrast="difference")]


def gaps():
    source, target = (frame.assign(z3=frame.z3.where(frame.index % 9 > 0)) for frame in frames())
    fit = drtl.fit(FORMULA, source, target, gaps=drtl.Impute(copies=3, seed=1))
    filled = [[frame.fillna({"z3": value}) for frame in (source, target)] for value in (-0.2, 0.3)]
    return [fit.tidy(), drtl.pool([drtl.fit(FORMULA, *copy) for copy in filled]).tidy()]


def persons():
    rng = np.random.default_rng(9)
    rows = frames()[0].reset_index(drop=True)
    rows = rows.assign(id=rows.index, x=rows.x.where(rows.index % 3 > 0))
    visits = pd.concat([rows.assign(visit=0), rows[::2].assign(visit=1)], ignore_index=True)
    visits["height"] += rng.normal(size=len(visits))
    fit = drtl.fit("height ~ x + z2 + visit", visits, person="id")
    return [fit.tidy(), fit.effective_sample_size, fit.bootstrap(8, seed=1).draws]


def for_a_paper():
    fit = drtl.fit(FORMULA, *frames())
    shifted = fit.sensitivity(shift_by={"z2": [-0.2, 0, 0.2]})
    return [fit.describe(), shifted.tidy(), shifted.tipping_points()]


CASES = {
    "members of a fit": members_of_a_fit,
    "survey": survey,
    "arrays": arrays,
    "studies": studies,
    "commands": commands,
    "factors and splines": lambda: fitted("y ~ x * g + bs(z2, df=4) + C(stratum, contr.sum) + scale(z3)"),
    "curved in x": lambda: fitted("y ~ bs(x, df=4) + I(x * center(z2)) + z2", density_ratio=drtl.LogisticRatio()),
    "rates": lambda: fitted("count ~ x + z2", link="log", offset="np.log(w)"),
    "logged": lambda: fitted("height ~ np.log(crp) + z2", covariate_model=drtl.Gaussian(log=True)),
    "chain": lambda: fitted("y ~ level + flag + x + z2"),
    "tilting": lambda: fitted(FORMULA, covariate_model=drtl.Tilting(points=16)),
    "monte carlo": lambda: fitted(FORMULA, integration=drtl.MonteCarlo(64, seed=2)),
    "own score": lambda: fitted(FORMULA, score=lambda beta, y, row: row * (y - jax.nn.sigmoid(row @ beta))),
    "quantile": lambda: fitted("height ~ x + z2", score=drtl.scores.quantile(0.7)),
    "cross-fitted": lambda: fitted(FORMULA, cross_fit=drtl.CrossFit(3, repeats=2, seed=1)),
    "margins": margins,
    "margins without refits": margins_without_refits,
    "cox": cox,
    "one frame": one_frame,
    "several sources": several_sources,
    "shared clusters": lambda: fitted(FORMULA, survey=drtl.Survey(cluster="psu", shared_clusters=True)),
    "stabilised": lambda: fitted(FORMULA, stabilise=True),
    "set aside": set_aside,
    "two sites": two_sites,
    "dask": on_dask,
    "auxiliary": lambda: fitted(FORMULA, auxiliary=["g"], covariate_model=drtl.Gaussian(". + I(z2**2)")),
    "small sample": lambda: fitted(FORMULA, small_sample=True),
    "raking": raking,
    "competing risks": competing_risks,
    "gaps": gaps,
    "persons": persons,
    "for a paper": for_a_paper,
}


def releases():
    return {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("*.json"))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pinned = {name for release in releases().values() for name in release["results"]}
    results = {name: case() for name, case in CASES.items() if name not in pinned}
    seen = {"signatures": signatures(), "flags": flags(), "results": results}
    print(json.dumps(plain(seen), separators=(",", ":")).replace('},"', '},\n"'))
