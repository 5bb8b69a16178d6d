"""What each command does. `findings` fills as the command runs."""

import contextlib
import functools
import itertools
import multiprocessing
from argparse import Namespace
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from drtl_jax import api, datasets
from drtl_jax.cli import choices, folders, marginal, outputs
from drtl_jax.cli.inputs import Data, Inputs, files_of
from drtl_jax.core.equations import COMPARED
from drtl_jax.data.formula import parsing, survival
from drtl_jax.engine.sampling import resampling
from drtl_jax.errors import MOST_REPLICATES, DataError, Finding, Kind, check_count, warn
from drtl_jax.results.bootstrap import Bootstrap, Interval
from drtl_jax.results.display import export
from drtl_jax.results.display.report import Report, ReportSection
from drtl_jax.results.fit import Fit
from drtl_jax.results.inference import intervals
from drtl_jax.results.inference.terms import terms_of
from drtl_jax.results.sensitivity import Sensitivity
from drtl_jax.studies import designs, nhanes, simulation, validation

_DIAGNOSTICS = ["overlap", "balance", "ratio_fit", "covariate_fit", "tests", "variance", "reading", "advice"]
_DIAGNOSTICS += ["raking"]
_DIAGNOSTICS += ["follow_up", "proportional_hazards"]  # of a Cox fit
_DIAGNOSTICS += ["sources", "estimates_by_source"]  # with several sources
_ABOUT_THE_WEIGHTS = (
    "{path} has a weight for each row of the source, in order. They are made for this one regression. With them,\n"
    "another program repeats the estimates, but its standard errors will not be valid."
)


def fit(arguments: Namespace, findings: list[Finding]) -> None:
    outputs.check_destinations(arguments, files_of(arguments))
    inputs = Inputs(arguments)
    data = inputs.samples()
    with folders.cluster(arguments.scheduler, [*data.sources.values(), data.target]):
        _analyse(arguments, arguments.formula, data, arguments.missing, findings, inputs.checksums)


def demo(arguments: Namespace, findings: list[Finding]) -> None:
    outputs.check_destinations(arguments)
    is_real = arguments.data == "nhanes"
    source, target = datasets.nhanes_sleep() if is_real else datasets.simulated(seed=arguments.seed)
    formula = nhanes.SLEEP_FORMULA if is_real else designs.FORMULA
    _analyse(arguments, formula, Data({"source": source}, target), None, findings, {})


def _analyse(
    arguments: Namespace,
    formula: str,
    data: Data,
    missing: list[str] | None,
    findings: list[Finding],
    checksums: Mapping[str, str],
) -> None:
    intervals.check_alpha(arguments.alpha)
    if arguments.bootstrap is not None:
        check_count("--bootstrap", arguments.bootstrap, 2, MOST_REPLICATES)
    options = choices.model_options(arguments)
    frames = data.arguments
    options |= {"missing_covariates": missing, "survey": choices.surveys(arguments, list(data.sources))}
    folders.check_flags(arguments, [*data.sources.values(), data.target])
    marginal.check(arguments, formula, frames, options)
    if arguments.hazard_ratios and survival.read(parsing.regression(parsing.expand_dot(formula, data.columns))) is None:
        raise DataError("--hazard-ratios needs a Cox model. Write the outcome as Surv(time, event), or leave it out.")
    exponentiate = arguments.odds_ratios or arguments.hazard_ratios
    shown = exponentiate, arguments.alpha
    kind: Interval = arguments.interval or "normal"
    methods = [*(method.name for method in COMPARED), arguments.method]
    fits = api.compare(formula, *frames, methods=methods, **options) if arguments.compare else None
    result = fits[arguments.method] if fits else api.fit(formula, *frames, method=arguments.method, **options)
    texts: list[str] = [(fits or result).summary(*shown)]
    table = result.tidy(*shown)
    if arguments.odds_ratios and arguments.score is None and result._analysis.prepared.regression.link == "identity":
        warn(
            Kind.INTERPRETATION,
            "The link is the identity, so the exponentiated estimates are not odds ratios. Check the outcome.",
        )
    fields = _about(result) | {"alpha": arguments.alpha, "exponentiated": exponentiate}
    if arguments.bootstrap is not None:  # it compiles while the other parts are worked out
        resampling.anticipate(result._analysis, arguments.bootstrap, arguments.seed, arguments.bootstrap_weights)

    @functools.cache
    def bootstrap() -> Bootstrap | None:
        if arguments.bootstrap is None:
            return None
        return result.bootstrap(arguments.bootstrap, arguments.seed, weights=arguments.bootstrap_weights)

    answers = marginal.answers(arguments, result, fits)
    checks = result.diagnostics() if arguments.diagnostics else None
    sensitivity = _sensitivity(arguments, result)
    labels = dict(arguments.labels or ())
    if arguments.report:
        command = outputs.command_line(arguments)
        more = [ReportSection(a.title, a.facts, a.tables, a.draw) for a in answers.values()]
        parts = result._analysis, list(findings), bootstrap, sensitivity, *shown, kind
        Report(*parts, command, checksums, more, arguments.exposure, labels).write(arguments.report)

    if boot := bootstrap():
        texts = [*(texts if fits else []), boot.summary(*shown, kind)]
        table = boot.tidy(*shown, kind)
        counts = {"replicates": boot.replicates, "failed": boot.failed}
        fields["bootstrap"] = counts | {"weights": boot.weights, "interval": kind}
    fields["coefficients"] = table
    if fits:
        fields["comparison"] = fits.tidy(*shown)
        table = table if boot else fields["comparison"]
    texts += [part.summary() for part in (*answers.values(), checks, sensitivity) if part]
    fields |= {name: answer.fields for name, answer in answers.items()}
    if checks:
        fields["diagnostics"] = {
            name: getattr(checks, name) for name in _DIAGNOSTICS if getattr(checks, name) is not None
        }
    if sensitivity:
        fields["sensitivity"] = {"grid": sensitivity.tidy(exponentiate), "tipping_points": sensitivity.tipping_points()}

    if arguments.describe:
        export.write_table(result.describe(labels), arguments.describe)
    if arguments.table:
        as_ratios = exponentiate or None
        results = result.table(labels, exponentiate=as_ratios, alpha=arguments.alpha, bootstrap=boot, kind=kind)
        export.write_table(results, arguments.table)
    if arguments.plot:
        outputs.write_plot(marginal.plot(arguments, result), arguments.plot)
    if arguments.write_weights:
        weights = result.raked_weights
        export.write_table(weights.rename_axis(weights.index.name or "row").reset_index(), arguments.write_weights)
        texts.append(_ABOUT_THE_WEIGHTS.format(path=arguments.write_weights))
    if arguments.save:
        result.save(arguments.save)
    for name, answer in answers.items():
        for path in outputs.paths_beside(arguments, name):
            export.write_table(answer.table if boot or answer.comparison is None else answer.comparison, path)
    outputs.emit(arguments, texts, table, fields, findings, checksums)


def _sensitivity(arguments: Namespace, result: Fit) -> Sensitivity | None:
    shifts = arguments.shift, arguments.outcome_shift
    if not (arguments.sensitivity or any(shifts) or arguments.shift_by or arguments.shifted_covariate):
        return None
    shift_by = dict(arguments.shift_by or ())
    return result.sensitivity(*shifts, shift_by=shift_by, covariate=arguments.shifted_covariate, alpha=arguments.alpha)


def _about(result: Fit) -> dict[str, Any]:
    """The fields of --json that describe the fit."""
    prepared = result._analysis.prepared
    levels = prepared.table.outcome.levels
    rows = prepared.study.rows
    sizes = result._analysis.effective_sizes
    return {
        "formula": result.formula,
        "method": result.method,
        "model": prepared.regression.title,
        "event": levels[1] if levels and len(levels) == 2 else None,
        "missing_covariates": result.missing_covariates,
        "n_source": result.n_source,
        "n_target": result.n_target,
        "sources": [
            {
                "name": name,
                "rows": pair.source.totals.used,
                "in_target": pair.nested,
                "weight": size and size / sum(sizes),
            }
            for (name, _, pair), size in itertools.zip_longest(rows.each_source, sizes)
        ],
        "copies": len(result._analysis.copies),
        "imputed": prepared.study.imputed,
        "partly_measured": rows.partly_measured,
        "effective_sample_size": result.effective_sample_size,
        "df": result.df,
        "stabilised": prepared.models.stabilised,
        "set_aside": {
            "source": rows.source.set_aside,
            "target": rows.target.set_aside,
            "levels": [{"level": str(cell), "reason": cell.reason} for cell in rows.set_aside],
        },
        "not_estimable": terms_of(result._analysis).not_estimable,
    }


def validate(arguments: Namespace, findings: list[Finding]) -> None:
    outputs.check_destinations(arguments, [arguments.data])
    inputs = Inputs(arguments)
    result = validation.validate(
        arguments.formula,
        inputs.read(arguments.data),
        target=arguments.target,
        mask=arguments.mask,
        bootstrap=arguments.bootstrap or 0,
        seed=arguments.seed,
        **choices.model_options(arguments),
    )
    fields = {"formula": arguments.formula, "coefficients": result.tidy()}
    fields |= {part: getattr(result, part) for part in ("complete", "regressions", "tests")}
    outputs.emit(arguments, [result.summary()], result.tidy(), fields, findings, inputs.checksums)


def simulate(arguments: Namespace, findings: list[Finding]) -> None:
    outputs.check_destinations(arguments)
    check_count("--workers", arguments.workers, 1, 1024)
    pool = (
        ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) if arguments.workers > 1 else None
    )
    with pool or contextlib.nullcontext():
        result = simulation.simulate(
            arguments.configurations,
            arguments.rows,
            arguments.replications,
            bootstrap=arguments.bootstrap or 0,
            methods=arguments.methods,
            membership=arguments.membership,
            seed=arguments.seed,
            executor=pool,
            integration=choices.integration(arguments),
        )
    if arguments.plot:
        outputs.write_plot(result.plot(), arguments.plot)
    outputs.emit(arguments, [result.summary()], result.tidy(), {"results": result.tidy()}, findings, {})
