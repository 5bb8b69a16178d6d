"""The fitted regression at new rows."""

from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from drtl_jax.core import links
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.engine.analysis import Analysis
from drtl_jax.errors import DataError, Kind, check_choice, listed, warn
from drtl_jax.results.inference import intervals

Scale = Literal["response", "link"]
_CHECK_ROWS = 500  # fitted rows that are encoded again along with the new ones


def predict(analysis: Analysis, data: Any, scale: Scale, alpha: float | None) -> pd.Series | pd.DataFrame:
    check_choice("scale", scale, Scale)
    frame = frames.with_index_as_columns(frames.as_frame(data, "new data"))
    prepared = analysis.prepared
    link = prepared.regression.link
    prepared.study.check_derived("predict")
    if analysis.names != prepared.table.regression.names:
        raise DataError("predict needs one coefficient for each design column. Compute from fit.params instead.")
    if link is None and scale == "response":
        raise DataError(prepared.study.outcome.no_mean)

    complete, rows, offset = _design(prepared.table, frame)
    index = rows @ analysis.beta + offset
    columns = {"estimate": index}
    if alpha is not None:
        critical = intervals.critical_value(alpha, analysis.freedom.of(rows))
        margin = critical * intervals.standard_errors(rows, analysis.covariance)
        columns |= {"conf_low": index - margin, "conf_high": index + margin}
    values = np.array(list(columns.values()))
    if link is not None and scale == "response":
        with jax.enable_x64(True):
            values = np.array(links.inverse(link)(values))
        values[1:].sort(axis=0)  # a user's link may decrease
    table = np.full((len(frame), len(columns)), np.nan)
    table[complete] = values.T
    result = pd.DataFrame(table, frame.index, list(columns))
    return result["estimate"].rename(prepared.table.outcome.name) if alpha is None else result


def _design(table: Table, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, Any]:
    """Which rows are complete, and their design rows and offsets."""
    samples = table.samples
    offsets = [table.offset] if table.offset else []
    names = parsing.variables(*table.regression.encoding.terms, *(offset.factor for offset in offsets))
    if absent := [name for name in names if name not in frame.columns]:
        raise DataError(
            f"predict needs a column {listed(absent)}: the regression is on every covariate, the missing ones "
            "too. Add the values to predict at, as in frame.assign(...)."
        )
    complete = frame[names].notna().all(axis=1).to_numpy()
    if not complete.all():
        warn(
            Kind.ROWS_DROPPED,
            f"{(~complete).sum():,} of {len(frame):,} rows have missing values, and their predictions are NaN.",
        )
    if not complete.any():
        return complete, np.zeros((0, len(table.regression.names))), 0.0
    columns = {}
    for name in names:
        series = frames.Columns(frame, "new data")[name][complete]
        column = frames.plain(series, "new data", as_text=True)[0]
        fitted = samples.source.columns[name]
        if frames.is_text(fitted):
            if unseen := sorted(set(column) - set(fitted.categories), key=str):
                raise DataError(f"'{name}' has level {listed(unseen)}, which the fit never saw. Recode it.")
            column = pd.Categorical(np.asarray(column), dtype=fitted.dtype)
        elif frames.is_text(column):
            raise DataError(f"Column '{name}' held numbers in the fit and holds text here. Convert it.")
        elif fitted.dtype == bool:
            if not np.isin(column, (0, 1)).all():
                raise DataError(f"Column '{name}' held true and false in the fit. Give those, or 1 and 0.")
            column = column.astype(bool)
        columns[name] = frames.as_written(column) if name in samples.compared else column
    # A term such as `age - age.mean()` would be computed anew from the new rows. Some fitted rows go along,
    # and must come out as they did in the fit.
    fitted = {name: samples.source.columns[name][:_CHECK_ROWS] for name in names}
    together = {name: frames.stack(fitted[name], columns[name]) for name in names}
    count = min(_CHECK_ROWS, len(samples.source))
    rows = table.regression.encoding.matrix(together)
    known = [column[:count] for column in table.regression.source]
    for offset in offsets:
        values = evaluation.unwrapped(evaluation.evaluate(offset.factor.syntax(), together, offset.state))
        rows = np.column_stack([rows, np.broadcast_to(np.asarray(values, float), len(rows))])
        known.append(offset.values.source[:count])
    for name, before, now in zip([*table.regression.names, "the offset"], known, rows[:count].T, strict=False):
        if not np.allclose(now, before, rtol=1e-9, atol=1e-9 * np.abs(before).max()):
            raise DataError(
                f"'{name}' depends on the other rows, so it would mean something else for new ones. Refit with "
                "center() or scale(), or with the number written out."
            )
    table.regression.reduction.check_rows(together)
    width = len(table.regression.names)
    return complete, rows[count:, :width], rows[count:, width:].sum(axis=1)
