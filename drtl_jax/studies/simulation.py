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
_BATCH, _MOST_BATCHES = 5, 64


class _Cell(NamedTuple):
    generator: Generator
    rows: int
    formula: str
    options: Options
    methods: Sequence[str]
    bootstrap: int
    seed: int


class _Outcome(NamedTuple):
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
        truth: the true coefficients by name. Without it, your generator's target must keep X and
            `missing_covariates` must name it; the truth is then the complete-data fit to a large target.
        executor: a `concurrent.futures.Executor` or Dask client for batches of replications.
        **options: as for `drtl.fit`.
    """
    sizes = np.atleast_1d(rows).tolist() or [None]  # None stands for an empty list, so that the check refuses it
    sizes = [check_count(worded("rows", "--rows"), size, 1, designs.MOST_ROWS) for size in sizes]
    sizes, seed = list(dict.fromkeys(sizes)), check_count(worded("seed", "--seed"), seed, 0)
    replications = check_count(worded("replications", "--replications"), replications, 2, MOST_REPLICATES)
    bootstrap = check_count(worded("bootstrap", "--bootstrap"), bootstrap, 2 if bootstrap else 0, MOST_REPLICATES)
    generators: dict[str, Any]
    if callable(design):
        if formula is None:
            raise DataError("Your own generator needs formula=, such as 'y ~ x + z'.")
        generators, methods = {getattr(design, "__name__", "custom"): design}, methods or ["iw", "imp", "dr"]
    else:
        names: Any = [design] if isinstance(design, str) else design
        generators = {name: PaperDesign(name, membership) for name in names}
        options, methods = {"missing_covariates": "x", **options}, methods or ["ipw", "ptd", "iw", "imp", "dr"]
    for method in methods:
        check_choice("methods", method, StudyMethod)
    # The integral and the published figures are for the paper's own regression.
    as_published = not callable(design) and formula is None and not options.keys() & {"link", "score", "offset"}
    settings, methods = Options.of(options), list(dict.fromkeys(methods))
    base = _Cell(None, 0, formula or designs.FORMULA, settings, methods, bootstrap, seed)  # type: ignore[arg-type]

    tables, total = [], len(generators) * len(sizes) * replications
    with jax.enable_x64(True), recorded() as notes, parallel.progress_bar(total, "replications", progress) as bar:
        for name, generator in generators.items():
            cell = base._replace(generator=generator)
            true = truth if truth is not None else generator.truth() if as_published else _large_sample_truth(cell)
            for size in sizes:
                table = _run(cell._replace(rows=size), replications, executor, bar.update, name)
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


def _large_sample_truth(cell: _Cell) -> pd.Series:
    source, target = cell.generator(np.random.default_rng([cell.seed, 0]), _TRUTH_ROWS)
    with recorded(quiet=True):
        prepared = prepare(read_study(cell.formula, source, target, cell.options), [])
        target = frames.Columns(target, "target")
        if any(map(target.lacks, prepared.study.rows.missing)):
            raise DataError("The generator's target has no X to compute the truth from. Keep X in it, or pass truth=.")
        complete = complete_data(prepared, "target", prepared.table.masked_x(target))
    return pd.Series(complete.beta, complete.names)


def _run(cell: _Cell, replications: int, executor: Any, done: Callable[[int], Any], name: str) -> pd.DataFrame:
    if executor is not None:
        batches = parallel.split(range(replications), max(_BATCH, replications // _MOST_BATCHES))
        outcomes = parallel.Workers(executor).map(_batch, cell, batches, done)
    else:
        outcomes = []
        for batch in parallel.split(range(replications), _BATCH):
            outcomes.append(_batch(cell, batch))
            done(len(batch))
    records, errors, warnings = ([item for part in parts for item in part] for parts in zip(*outcomes, strict=True))
    where = f"In design {name} at {cell.rows:,} rows"
    if not records:
        raise ConvergenceError(f"{where}, every fit failed. The first: {errors[0]}")
    if errors:
        warn(Kind.FAILED_REFITS, f"{where}, {len(errors):,} fit(s) failed and are left out. The first: {errors[0]}")
    if warnings:
        warn(Kind.FAILED_REFITS, f"{where}, {len(warnings):,} replication(s) gave warnings. The first: {warnings[0]}")
    columns = ["replication", "method", "term", "estimate", "std_error", "boot_std_error", "boot_failed"]
    return pd.DataFrame(records, columns=columns).iloc[:, : None if cell.bootstrap else -2]


def _batch(cell: _Cell, indices: range) -> _Outcome:
    outcome = _Outcome([], [], [])
    for index in indices:
        with recorded(quiet=True) as findings:
            _replicate(cell, index, outcome)
        outcome.warnings.extend(words_of(findings[:1]))
    return outcome


def _replicate(cell: _Cell, index: int, outcome: _Outcome) -> None:
    rng = np.random.default_rng([cell.seed, cell.rows, index])
    (source, target), seed, options = cell.generator(rng, cell.rows), int(rng.integers(1 << 62)), cell.options
    if isinstance(options.integration, MonteCarlo):
        options = dataclasses.replace(options, integration=dataclasses.replace(options.integration, seed=seed))
    own = [METHODS[name] for name in METHODS if name in cell.methods]
    study = functools.cache(lambda: read_study(cell.formula, source, target, options))
    try:
        shared = fit_working_models(study(), own)
    except DrtlError:  # one nuisance model's failure must not count against the methods that do without it
        shared = []

    def fitted(name: Any) -> reference_methods.Answer:
        if name in _REFERENCE:
            return _REFERENCE[name](study(), cell.bootstrap, seed)
        method = METHODS[name]
        can_share = shared and can_share_models(options, own, [method])
        fitted_models = shared if can_share else fit_working_models(study(), [method])
        return reference_methods.answer(solve_and_infer(fitted_models, method), cell.bootstrap, seed)

    for method in cell.methods:
        try:
            found = fitted(method)
        except DrtlError as error:
            outcome.errors.append(f"{method.upper()}: {error}")
            continue
        draws = pd.DataFrame(np.zeros((0, len(found.estimate))) if found.draws is None else found.draws).dropna()
        rows = zip(found.names, found.estimate, found.std_error, draws.std(), strict=True)
        outcome.records.extend((index, method, *row, cell.bootstrap - len(draws)) for row in rows)
