"""Centres and scales for a set of columns, and the refusal of redundant ones."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from drtl_jax.data.encoding.codings import Contrasts, Encoding
from drtl_jax.data.formula import parsing, syntax
from drtl_jax.data.formula.evaluation import value_of
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.errors import DataError, listed

COLLINEAR = 1e-11  # the smallest eigenvalue of a correlation matrix that leaves five good digits
_PROBE_ROWS = 4096


def standardise(
    columns: Sequence[np.ndarray],
    names: Sequence[str],
    intercept: bool,
    role: str,
    sample: str,
    cause: Callable[[Sequence[str], str], str | None],
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and scales. An intercept comes first; without one, columns are only scaled.

    The results do not depend on the values chosen, and rows can only add rank, so a subsample is tried first.
    """
    size = len(columns[0])
    if size <= len(columns):
        raise DataError(
            f"The {sample} has {size} usable row(s), too few for the {len(columns)} columns of {role}. "
            "Use more rows or fewer terms."
        )
    for stride in dict.fromkeys([-(-size // _PROBE_ROWS), 1]):
        values = np.array([column[::stride] for column in columns])
        centre = values.sum(axis=1) * (intercept / values.shape[1])
        centre[0] = 0
        values -= centre[:, None]
        moments = values @ values.T / values.shape[1]
        scale = np.sqrt(np.diagonal(moments))
        constant = scale <= 1e-13 * np.abs(centre)
        if not constant.any():
            correlation = moments / (scale[:, None] * scale)
            at_least = 2 - np.abs(correlation).sum(axis=1).max()  # Gershgorin's bound, which mostly suffices
            if at_least > COLLINEAR or np.linalg.eigvalsh(correlation)[0] > COLLINEAR:
                return centre, scale
    if constant.any():
        at_fault = list(itertools.compress(names, constant))
        problem = f"{listed(at_fault)} in {role} is constant in the {sample}."
        remedy = "Remove the term; if it varies in the other sample, restrict that one to the same value."
    else:
        sizes, directions = np.linalg.eigh(correlation)
        loadings = np.abs(directions[:, sizes <= max(COLLINEAR, sizes[0])]).max(axis=1)
        at_fault = list(itertools.compress(names, loadings > 1e-3))
        problem = (
            f"The terms {listed(at_fault)} in {role} are collinear in the {sample}: one is a combination of the others."
        )
        remedy = "Remove one, or centre a variable before taking powers."
    raise DataError(f"{problem} {cause(at_fault, sample) or remedy}")


def check_within_strata(columns: Sequence[np.ndarray], names: Sequence[str], stratum: np.ndarray) -> None:
    """Refuse columns that do not vary within the strata, since a Cox model compares rows only within one."""
    sizes = np.maximum(np.bincount(stratum), 1)
    within = np.array([(column - (np.bincount(stratum, column) / sizes)[stratum]) / column.std() for column in columns])
    spreads, directions = np.linalg.eigh(within @ within.T / len(stratum))
    if spreads[0] <= COLLINEAR:
        at_fault = itertools.compress(names, np.abs(directions[:, spreads <= COLLINEAR]).max(axis=1) > 1e-3)
        raise DataError(f"{listed(at_fault)} does not vary within the strata, which absorb it. Remove the term.")


def aliased(columns: Sequence[np.ndarray], suspects: Sequence[int]) -> set[int]:
    """Those of the `suspects`, taken in their order, that add nothing to the other columns."""
    trusted = [column for index, column in enumerate(columns) if index not in suspects]
    basis, _ = np.linalg.qr(np.reshape(trusted, (len(trusted), len(columns[0]))).T)
    redundant = set()
    for index in suspects:
        rest = columns[index] - basis @ (columns[index] @ basis)
        if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(columns[index]):
            redundant.add(index)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return redundant


def likely_cause(encoding: Encoding, samples: StudyRows, at_fault: Sequence[str], sample: str) -> str | None:
    """Why some columns are redundant, and the remedy, where the terms' names would not tell."""
    terms = dict.fromkeys(column.term for column in encoding.columns if column.name in at_fault)
    for term in terms:
        if cell := _empty_cell(term, encoding, samples, sample):
            return f"No {sample} row has {cell}. Merge levels so that every cell has rows, or remove the interaction."
    for factor in parsing.factors_of(list(terms)):
        if _spans_the_intercept(factor):
            centred = factor.expr.removesuffix(")") + ", constraints='center')"
            return f"The columns of '{factor.expr}' add up to one. Write {centred}, or use bs()."
        if (knot := _tied_knot(factor, samples)) is not None:
            return (
                f"So many values are tied at {knot:g} that the knots of '{factor.expr}' lie on top of each other. "
                "Lower df, or place them yourself with knots=[...]."
            )
    return None


def _spans_the_intercept(factor: Factor) -> bool:
    return syntax.called(factor.syntax()) in ("cr", "cs", "cc") and "constraints=" not in factor.expr


def _empty_cell(term: Term, encoding: Encoding, samples: StudyRows, sample: str) -> str | None:
    data = (samples.source if sample == "source" else samples.target).columns
    codings = [c for c in (encoding.factors[factor].full for factor in term.factors) if isinstance(c, Contrasts)]
    if len(codings) < 2:
        return None
    places = [coding.positions(value_of(coding.factor, data, encoding.state)) for coding in codings]
    seen = set(map(tuple, np.unique(places, axis=1).T.tolist()))
    for cell in itertools.product(*(range(len(coding.levels)) for coding in codings)):
        if cell not in seen:
            return " and ".join(f"{c.factor.expr} = {c.levels[place]}" for c, place in zip(codings, cell, strict=True))
    return None


def _tied_knot(factor: Factor, samples: StudyRows) -> float | None:
    state: dict[str, dict[str, list[float]]] = {}
    data = samples.source.columns if samples.involves_x(factor) else samples.stacked(factor.variables)
    value_of(factor, data, state)
    for learned in state.values():
        knots, counts = np.unique(learned.get("knots", []), return_counts=True)
        if len(knots):
            counts[[0, -1]] -= counts[[0, -1]].min() - 1  # a B-spline repeats both of its ends anyway
            if counts.max() > 1:
                return float(knots[counts.argmax()])
    return None
