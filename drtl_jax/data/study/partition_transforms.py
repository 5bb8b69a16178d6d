"""What a formula's transforms would learn from all the rows of a Dask frame, found from counts and sums."""

import ast
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import Polynomial

from drtl_jax.data.formula import evaluation, syntax, transforms
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.data.formula.transforms import Learned
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.errors import DataError

T = TypeVar("T")
MOST_DISTINCT = 20_000
_BINS = 1024


class _Values:
    """The argument of one call, in all the rows that an in-memory fit would learn from."""

    def __init__(self, call: ast.Call, samples: Sequence[Rows], state: State) -> None:
        self._call = call
        self._samples = samples
        self._state = state
        self.in_memory = np.concatenate([transforms.argument(call, rows.columns, state) for rows in samples])

    def each(self, summarise: Callable[[np.ndarray], T]) -> list[T]:
        """Summarise the values of each partition, in one pass over the data."""
        work = functools.partial(_summarised, self._call, self._state, summarise)
        return [
            summary
            for rows in self._samples
            for summary in (rows.pilot_of.map(work) if rows.pilot_of else [work(rows, 0)])
        ]


def _summarised(call: ast.Call, state: State, summarise: Callable[[np.ndarray], T], rows: Rows, first: int) -> T:
    return summarise(transforms.argument(call, rows.columns, state))


def learn(factors: Sequence[Factor], samples: StudyRows) -> State:
    state: State = {}
    for call in transforms.learning_calls(factors):
        has_x = set(syntax.names_in(call)) & set(samples.missing)
        involved = [samples.source] if has_x else list(samples.rows)
        values = _Values(call, involved, state)
        learned = transforms.learned_from(call, values.in_memory)
        if learned and any(rows.pilot_of for rows in involved):
            learned = (_spline if syntax.called(call) in evaluation.SPLINES else _from_moments)(call, values, learned)
        state[evaluation.runnable(call)] = learned
    transforms.check_row_by_row(factors, samples.source.columns, state, "partition")
    return state


def _from_moments(call: ast.Call, values: _Values, in_pilot: Learned) -> Learned:
    """What center(), scale() or poly() would learn from all the rows.

    One pass finds the sums of the values' powers, and those give the sum of any polynomial over the rows.
    """
    centre = values.in_memory.mean()
    unit = values.in_memory.std() or 1.0
    degree = len(in_pilot.get("alpha", [0]))
    powers = np.sum(values.each(lambda part: [np.sum(((part - centre) / unit) ** k) for k in range(2 * degree + 1)]), 0)
    x = Polynomial([centre, unit])
    count = powers[0]

    def summed(polynomial: Polynomial) -> float:
        return float(polynomial.coef @ powers[: len(polynomial.coef)])

    if "alpha" in in_pilot:  # the three-term recurrence of orthogonal polynomials
        alpha = {}
        norms = {0: count}
        previous = 0 * x
        current = x**0
        for k in range(degree):
            alpha[k] = summed(x * current**2) / norms[k]
            previous, current = current, (x - alpha[k]) * current - (norms[k] / norms[k - 1] if k else 0) * previous
            norms[k + 1] = summed(current**2)
        return {"alpha": alpha, "norms2": norms}
    from_other_values = transforms.learned_from(call, 3 * values.in_memory + 7 * unit - 2 * centre)
    learned = dict(in_pilot)
    # A centre or scale that stays the same for other values was given by the user, and is kept.
    if from_other_values["center"] != in_pilot["center"]:
        learned["center"] = summed(x) / count
    if from_other_values["scale"] != in_pilot["scale"]:
        learned["scale"] = np.sqrt(summed((x - float(learned["center"] or 0)) ** 2) / (count - learned["ddof"]))
    return learned


def _spline(call: ast.Call, values: _Values, in_pilot: Learned) -> Learned:
    """A spline's knots for all the rows. formulaic places them, from a few values with the same ends and quantiles."""
    if any(keyword.arg == "constraints" and isinstance(keyword.value, ast.Constant) for keyword in call.keywords):
        raise DataError(f"With a Dask frame, '{syntax.unparse(call)}' cannot take constraints='center'. Use bs().")
    if syntax.called(call) != "bs":  # the others take the quantiles of the distinct values
        distinct = np.unique(np.concatenate(values.each(lambda part: np.unique(part)[: MOST_DISTINCT + 1])))
        if len(distinct) <= MOST_DISTINCT:
            return transforms.learned_from(call, distinct)
    evenly = np.linspace(values.in_memory.min(), values.in_memory.max(), 1000)
    count = len(np.unique(transforms.learned_from(call, evenly)["knots"]))
    return transforms.learned_from(call, _quantiles(values, np.linspace(0, 1, count)))


def _quantiles(values: _Values, levels: np.ndarray) -> np.ndarray:
    """The exact quantiles. A histogram shows which bins hold them, and a second pass counts each value in those."""
    edges = np.unique(np.quantile(values.in_memory, np.linspace(0, 1, _BINS)))

    def bins(part: np.ndarray) -> Any:
        return np.searchsorted(edges, part, "right")

    histogram = np.sum(values.each(lambda part: np.bincount(bins(part), minlength=len(edges) + 1)), axis=0)
    positions = levels * (histogram.sum() - 1)
    ranks = np.array([np.floor(positions), np.ceil(positions)])
    is_wanted = np.isin(np.arange(len(histogram)), np.searchsorted(np.cumsum(histogram), ranks, "right"))
    candidates, counts = np.hstack(values.each(lambda part: np.unique(part[is_wanted[bins(part)]], return_counts=True)))
    order = np.argsort(candidates)
    rows_up_to = np.cumsum(counts[order]) + np.cumsum(histogram * ~is_wanted)[bins(candidates[order])]
    low, high = candidates[order][np.searchsorted(rows_up_to, ranks, "right")]
    return low + (positions % 1) * (high - low)
