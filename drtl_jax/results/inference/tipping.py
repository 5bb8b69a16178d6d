"""The search along one shift for where an interval first includes or excludes zero."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Evaluate = Callable[[np.ndarray], pd.DataFrame]  # from sizes of the shift to a tidy table, with a column of them
_SEARCH_POINTS = 16
_STRIDE = 3


class Found(NamedTuple):
    term: str
    parameter: str
    searched_to: float
    tipping_point: float
    interval_then: str


def search(evaluate: Evaluate, axis: str, edge: float, terms: Sequence[Any]) -> Iterator[Found]:
    """For each term, from zero to the `edge` or to the first refit that fails."""
    for term, path in _along(evaluate, 0, edge, _STRIDE, terms).groupby("term", sort=False):
        point = np.nan
        reached = edge
        step = _first_crossing(path)
        if step is not None:
            before, after = path[axis].iloc[[step[0], step[0] + 1]]
            finer = _along(evaluate, before, after, _SEARCH_POINTS - 1, [term])
            point = _interpolate(finer[finer["term"] == term], axis)
        elif path["estimate"].isna().any():
            reached = path[axis].iloc[max(path["estimate"].isna().argmax() - 1, 0)]
        yield Found(term, axis, reached, point, _change(path))


def _along(evaluate: Evaluate, start: float, end: float, stride: int, terms: Sequence[Any]) -> pd.DataFrame:
    """The table at evenly spaced points: one in every `stride`, and those near which a term's interval changes."""
    sizes = np.linspace(start, end, _SEARCH_POINTS)
    known = np.arange(0, _SEARCH_POINTS, stride)
    bends = None
    while True:
        table = evaluate(sizes[known])
        limits = table.loc[table["term"].isin(terms), ["conf_low", "conf_high"]].to_numpy()
        by_term = limits.reshape(len(known), -1, 2).swapaxes(0, 1)
        if bends is None:
            bends = np.nan_to_num(np.abs(np.diff(by_term, 2, axis=1))).max(axis=1, initial=0)
        wanted = [step for each in zip(by_term, bends, strict=True) for step in _steps_in_doubt(known, *each)]
        if not wanted:
            return table
        known = np.union1d(known, wanted)


def _steps_in_doubt(known: np.ndarray, limits: np.ndarray, bends: np.ndarray) -> list[int]:
    """The steps still to take before a term's first change of sign, or failure, lies between neighbours.

    A limit can cross zero and come back only if it is nearer to zero than its second differences, the `bends`.
    """
    wanted: list[int] = []
    for (first, last), (before, after) in zip(itertools.pairwise(known), itertools.pairwise(limits), strict=True):
        between = list(range(first + 1, last))
        if np.isnan(before).any():
            break
        if np.isnan(after).any():
            return wanted + between
        if (crosses := before * after <= 0).any():
            share = np.nan_to_num(before[crosses] / (before - after)[crosses]).min()
            return wanted + [step for step in between if abs(step - first - share * (last - first)) <= 1]
        if (np.minimum(abs(before), abs(after)) < bends).any():
            wanted += between
    return wanted


def _first_crossing(path: pd.DataFrame) -> tuple[int, str] | None:
    """The first step over which a limit changes sign, and which limit. The search ends at a failed point."""
    limits = path[["conf_low", "conf_high"]].to_numpy()
    changed = (limits[:-1] * limits[1:] <= 0) & ~np.isnan(limits.cumsum(axis=0))[1:]
    for step in np.flatnonzero(changed.any(axis=1)):
        nearest = np.where(changed[step], np.abs(limits[step]), np.inf).argmin()
        return int(step), ["conf_low", "conf_high"][nearest]
    return None


def _interpolate(path: pd.DataFrame, axis: str) -> float:
    step, limit = _first_crossing(path) or (len(path) - 2, "estimate")
    (left, right), (before, after) = path[[axis, limit]].iloc[[step, step + 1]].to_numpy().T
    return float(left + (right - left) * np.clip(before / (before - after), 0, 1))


def _change(path: pd.DataFrame) -> str:
    return "includes zero" if path["conf_low"].iloc[0] * path["conf_high"].iloc[0] > 0 else "excludes zero"
