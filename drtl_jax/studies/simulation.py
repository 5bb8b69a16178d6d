"""Simulation studies: many samples from a design, each fitted by several methods."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Unpack

import jax
import numpy as np
import pandas as pd

from drtl_jax.core.equations import METHODS
from drtl_jax.core.integration import MonteCarlo
from drtl_jax.data.columns import frames
from drtl_jax.engine.analysis import fit_working_models, solve_and_infer
from drtl_jax.engine.refits.complete import complete_data
from drtl_jax.engine.stages.prepare import can_share_models, prepare
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.errors import (
    MOST_REPLICATES,
    ConvergenceError,
    DataError,
    DrtlError,
    Kind,
    check_choice,
    check_count,
    listed,
    recorded,
    warn,
    worded,
    words_of,
)
from drtl_jax.options import FitOptions, MethodName, Options
from drtl_jax.speed import parallel
from drtl_jax.studies import designs, reference_methods
from drtl_jax.studies.designs import PaperDesign
from drtl_jax.studies.simulation_result import Simulation

Generator = Callable[[np.random.Generator, int], tuple[Any, Any]]
StudyMethod = Literal["ipw", "ptd", MethodName]
_REFERENCE = {"ipw": reference_methods.inverse_probability_weighting, "ptd": reference_methods.predict_then_debias}
_TRUTH_ROWS = 2_000_000
_BATCH = 5
_MOST_BATCHES = 64


class _Experiment(NamedTuple):
    """One design at one sample size, and how each of its samples is analysed."""

    generator: Generator
    rows: int
    formula: str
    options: Options
    methods: Sequence[str]
    bootstrap: int
    seed: int


class _BatchResults(NamedTuple):
    records: list[tuple[Any, ...]]
    errors: list[str]
    warnings: list[str]


def simulate(
    design: str | Sequence[str] | Generator = ("I", "II", "III", "IV"),
    rows: int | Sequence[int] = 1500,
    replications: int = 200,
    *,
    bootstrap: int = 0,
    methods: Sequence[StudyMethod] | None = None,
    membership: designs.Membership = "tables",
    formula: str | None = None,
    truth: Any = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Simulation:
    """Measure bias, RMSE, standard errors and coverage over repeated samples.

    Args:
        design: the paper's configurations, or your own `generator(rng, rows)` that returns (source, target).
        rows: source and target together; one size or several.
        replications: samples for each design and size. Each depends only on `seed`, the size and its index.
        bootstrap: replicates within each sample; 0 gives the sandwich alone.
        methods: default: all five for the paper's designs; "iw", "imp" and "dr" for your own.
        membership: "tables" gives the paper's tables; "printed" is the model as the paper prints it.
        formula: required with your own generator.
        truth: the true coefficients by name. Without it, your generator's target must keep X and `missing_covariates`
            must name it; the truth is then the complete-data fit to a large target.
        seed: the same seed gives the same samples.
        executor: a `concurrent.futures.Executor` or Dask client for batches of replications.
        progress: show a bar on long runs. Default: in a terminal or notebook.
        **options: as for `drtl.fit`.

    Returns:
        A `Simulation`.

    Raises:
        DataError: if an option or your generator's frames cannot be used. A fit that fails is counted instead.

    Examples:
        >>> result = drtl.simulate("I", replications=5, methods=["dr"])
        >>> result.tidy()[["term", "bias"]].round(2)
                term  bias
        0  Intercept  0.03
        1          x  0.03
        2         z2  0.01
        3         z3  0.07
    """
    sizes = np.atleast_1d(rows).tolist() or [None]  # None stands for an empty list, so that the check refuses it
    sizes = [check_count(worded("rows", "--rows"), size, 1, designs.MOST_ROWS) for size in sizes]
    sizes = list(dict.fromkeys(sizes))
    seed = check_count(worded("seed", "--seed"), seed, 0)
    replications = check_count(worded("replications", "--replications"), replications, 2, MOST_REPLICATES)
    bootstrap = check_count(worded("bootstrap", "--bootstrap"), bootstrap, 2 if bootstrap else 0, MOST_REPLICATES)
    generators: dict[str, Any]
    if callable(design):
        if formula is None:
            raise DataError("Your own generator needs formula=, such as 'y ~ x + z'.")
        generators = {getattr(design, "__name__", "custom"): design}
        methods = methods or ["iw", "imp", "dr"]
    else:
        names: Any = [design] if isinstance(design, str) else design
        generators = {name: PaperDesign(name, membership) for name in names}
        options = {"missing_covariates": "x", **options}
        methods = methods or ["ipw", "ptd", "iw", "imp", "dr"]
    for method in methods:
        check_choice("methods", method, StudyMethod)
    # The integral and the published figures are for the paper's own regression.
    as_published = not callable(design) and formula is None and not options.keys() & {"link", "score", "offset"}
    settings = Options.of(options)
    methods = list(dict.fromkeys(methods))
    for feature in {"raking", "gaps", "small_sample"} & {*methods, *settings.chosen}:
        raise DataError(f"simulate scores normal intervals, and {feature} has t intervals. Call drtl.fit in a loop.")
    base = _Experiment(None, 0, formula or designs.FORMULA, settings, methods, bootstrap, seed)  # type: ignore[arg-type]

    tables = []
    total = len(generators) * len(sizes) * replications
    with jax.enable_x64(True), recorded() as notes, parallel.progress_bar(total, "replications", progress) as bar:
        for name, generator in generators.items():
            experiment = base._replace(generator=generator)
            true = truth
            if true is None:
                true = generator.truth() if as_published else _large_sample_truth(experiment)
            for size in sizes:
                table = _run(experiment._replace(rows=size), replications, executor, bar.update, name)
                tables.append(table.assign(design=name, rows=size, truth=_aligned(true, table["term"])))
    facts = {"Formula": base.formula, "Replications": f"{replications:,}, seed {seed}"}
    if not callable(design):
        facts["Membership model"] = "as in the paper's tables" if membership == "tables" else "as the paper prints it"
    if bootstrap:
        facts["Bootstrap"] = f"{bootstrap:,} replicates in each"
    return Simulation(
        pd.concat(tables, ignore_index=True),
        replications,
        as_published and membership == "tables",
        facts,
        words_of(notes),
    )


def _aligned(truth: Any, terms: pd.Series) -> np.ndarray:
    values = pd.Series(truth, dtype=float).reindex(terms)
    if values.isna().any():
        raise DataError(f"truth must give a value, by name, for each of {listed(terms.unique())}.")
    return values.to_numpy()


def _large_sample_truth(experiment: _Experiment) -> pd.Series:
    source, target = experiment.generator(np.random.default_rng([experiment.seed, 0]), _TRUTH_ROWS)
    with recorded(quiet=True):
        prepared = prepare(read_study(experiment.formula, source, target, experiment.options), [])
        target = frames.Columns(target, "target")
        if any(map(target.lacks, prepared.study.rows.missing)):
            raise DataError("The generator's target has no X to compute the truth from. Keep X in it, or pass truth=.")
        complete = complete_data(prepared, "target", prepared.table.masked_x(target))
    return pd.Series(complete.beta, complete.names)


def _run(
    experiment: _Experiment, replications: int, executor: Any, done: Callable[[int], Any], name: str
) -> pd.DataFrame:
    if executor is not None:
        batches = parallel.split(range(replications), max(_BATCH, replications // _MOST_BATCHES))
        results = parallel.Workers(executor).map(_batch, experiment, batches, done)
    else:
        results = []
        for batch in parallel.split(range(replications), _BATCH):
            results.append(_batch(experiment, batch))
            done(len(batch))
    records, errors, warnings = ([item for part in parts for item in part] for parts in zip(*results, strict=True))
    where = f"In design {name} at {experiment.rows:,} rows"
    if not records:
        raise ConvergenceError(f"{where}, every fit failed. The first: {errors[0]}")
    if errors:
        warn(Kind.FAILED_REFITS, f"{where}, {len(errors):,} fit(s) failed and are left out. The first: {errors[0]}")
    if warnings:
        warn(Kind.FAILED_REFITS, f"{where}, {len(warnings):,} replication(s) gave warnings. The first: {warnings[0]}")
    columns = ["replication", "method", "term", "estimate", "std_error", "boot_std_error", "boot_failed"]
    table = pd.DataFrame(records, columns=columns)
    return table if experiment.bootstrap else table.drop(columns=["boot_std_error", "boot_failed"])


def _batch(experiment: _Experiment, indices: range) -> _BatchResults:
    results = _BatchResults([], [], [])
    for index in indices:
        with recorded(quiet=True) as findings:
            _replicate(experiment, index, results)
        results.warnings.extend(words_of(findings[:1]))
    return results


def _replicate(experiment: _Experiment, index: int, results: _BatchResults) -> None:
    rng = np.random.default_rng([experiment.seed, experiment.rows, index])
    source, target = experiment.generator(rng, experiment.rows)
    seed = int(rng.integers(1 << 62))
    options = experiment.options
    if isinstance(options.integration, MonteCarlo):
        options = dataclasses.replace(options, integration=dataclasses.replace(options.integration, seed=seed))
    transfer_methods = [METHODS[name] for name in METHODS if name in experiment.methods]
    study = functools.cache(lambda: read_study(experiment.formula, source, target, options))
    try:
        shared = fit_working_models(study(), transfer_methods)
    except DrtlError:  # one nuisance model's failure must not count against the methods that do without it
        shared = []

    def fitted(name: Any) -> reference_methods.MethodResult:
        if name in _REFERENCE:
            return _REFERENCE[name](study(), experiment.bootstrap, seed)
        method = METHODS[name]
        can_share = shared and can_share_models(options, transfer_methods, [method])
        fitted_models = shared if can_share else fit_working_models(study(), [method])
        return reference_methods.result_of(solve_and_infer(fitted_models, method), experiment.bootstrap, seed)

    for method in experiment.methods:
        try:
            result = fitted(method)
        except DrtlError as error:
            results.errors.append(f"{method.upper()}: {error}")
            continue
        draws = pd.DataFrame(np.zeros((0, len(result.estimate))) if result.draws is None else result.draws).dropna()
        rows = zip(result.names, result.estimate, result.std_error, draws.std(), strict=True)
        results.records.extend((index, method, *row, experiment.bootstrap - len(draws)) for row in rows)
