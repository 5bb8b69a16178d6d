"""What each command does. `warnings` fills as the command runs."""

import contextlib
import multiprocessing
from argparse import Namespace
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd

from drtl_jax import api, datasets
from drtl_jax.cli import choices, marginal, outputs, wording
from drtl_jax.cli.inputs import Inputs
from drtl_jax.errors import MOST_REPLICATES, check_count, warn
from drtl_jax.results.bootstrap import Interval
from drtl_jax.results.display import export
from drtl_jax.results.display.report import Report, Section
from drtl_jax.results.fit import Fit
from drtl_jax.results.inference import intervals
from drtl_jax.results.inference.terms import terms_of
from drtl_jax.studies import designs, nhanes, simulation, validation


def fit(arguments: Namespace, warnings: list[str]) -> None:
    outputs.check_destinations(arguments, [arguments.source, arguments.target])
    inputs = Inputs(arguments)
    _analyse(arguments, arguments.formula, inputs.samples(), arguments.missing, warnings, inputs.checksums)


def demo(arguments: Namespace, warnings: list[str]) -> None:
    outputs.check_destinations(arguments)
    if arguments.data == "nhanes":
        _analyse(arguments, nhanes.SLEEP_FORMULA, datasets.nhanes_sleep(), None, warnings, {})
    else:
        _analyse(arguments, designs.FORMULA, datasets.simulated(seed=arguments.seed), None, warnings, {})


def _analyse(
    arguments: Namespace,
    formula: str,
    frames: tuple[pd.DataFrame, pd.DataFrame],
    missing: list[str] | None,
    warnings: list[str],
    checksums: Mapping[str, str],
) -> None:
    intervals.check_alpha(arguments.alpha)
    if arguments.bootstrap is not None:
        check_count("--bootstrap", arguments.bootstrap, 2, MOST_REPLICATES)
    options = choices.model_options(arguments)
    options |= {"missing_covariates": missing, "survey": choices.surveys(arguments)}
    marginal.check(arguments, formula, frames, options)
    shown = arguments.odds_ratios, arguments.alpha
    kind: Interval = arguments.interval or "normal"
    fits = api.compare(formula, *frames, **options) if arguments.compare else None
    result = fits[arguments.method] if fits else api.fit(formula, *frames, method=arguments.method, **options)
    texts, table = [(fits or result).summary(*shown)], result.tidy(*shown)
    if arguments.odds_ratios and arguments.score is None and result._analysis.prepared.regression.link == "identity":
        warn("The link is the identity, so the exponentiated estimates are not odds ratios. Check the outcome.")
    fields = _about(result) | {"alpha": arguments.alpha, "exponentiated": arguments.odds_ratios}
    boot = sensitivity = None
    if arguments.bootstrap is not None:
        boot = result.bootstrap(arguments.bootstrap, arguments.seed, weights=arguments.bootstrap_weights)
        texts, table = [*texts * bool(fits), boot.summary(*shown, kind)], boot.tidy(*shown, kind)
        fields["bootstrap"] = {
            "replicates": boot.replicates,
            "failed": boot.failed,
            "weights": boot.weights,
            "interval": kind,
        }
    fields["coefficients"] = table
    if fits:
        fields["comparison"] = fits.tidy(*shown)
        table = table if boot else fields["comparison"]
    answers = marginal.answers(arguments, result, fits)
    texts += [answer.summary() for answer in answers.values()]
    fields |= {name: answer.fields for name, answer in answers.items()}
    if arguments.diagnostics:
        checks = result.diagnostics()
        texts.append(checks.summary())
        parts = ["overlap", "balance", "ratio_fit", "covariate_fit", "tests", "variance", "reading", "advice"]
        fields["diagnostics"] = {part: getattr(checks, part) for part in parts}
    if arguments.sensitivity or arguments.shift or arguments.outcome_shift or arguments.shifted_covariate:
        sensitivity = result.sensitivity(
            arguments.shift, arguments.outcome_shift, covariate=arguments.shifted_covariate, alpha=arguments.alpha
        )
        texts.append(sensitivity.summary())
        fields["sensitivity"] = {
            "grid": sensitivity.tidy(arguments.odds_ratios),
            "tipping_points": sensitivity.tipping_points(),
        }
    if arguments.plot:
        outputs.write_plot(marginal.plot(arguments, result), arguments.plot)
    if arguments.save:
        result.save(arguments.save)
    if arguments.report:
        command, given = outputs.command_line(arguments), list(map(wording.respelt, warnings))
        more = [Section(answer.title, answer.facts, answer.tables) for answer in answers.values()]
        page = Report(result._analysis, given, boot, sensitivity, *shown, kind, command, checksums, more)
        page.write(arguments.report)
    for name, answer in answers.items():
        for path in outputs.paths_beside(arguments, name):
            export.write_table(answer.table if boot or answer.comparison is None else answer.comparison, path)
    outputs.emit(arguments, texts, table, fields, warnings, checksums)


def _about(result: Fit) -> dict[str, Any]:
    """The fields of --json that describe the fit."""
    prepared = result._analysis.prepared
    levels, rows = prepared.table.outcome.levels, prepared.study.rows
    return {
        "formula": result.formula,
        "method": result.method,
        "model": prepared.regression.title,
        "event": levels[1] if levels and len(levels) == 2 else None,
        "missing_covariates": result.missing_covariates,
        "n_source": result.n_source,
        "n_target": result.n_target,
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


def validate(arguments: Namespace, warnings: list[str]) -> None:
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
    outputs.emit(arguments, [result.summary()], result.tidy(), fields, warnings, inputs.checksums)


def simulate(arguments: Namespace, warnings: list[str]) -> None:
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
    outputs.emit(arguments, [result.summary()], result.tidy(), {"results": result.tidy()}, warnings, {})
