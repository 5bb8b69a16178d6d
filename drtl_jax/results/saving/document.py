"""The file that `save` writes and `drtl.load` reads. docs/saving.md describes its fields."""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from drtl_jax import __version__
from drtl_jax.core.equations import Method
from drtl_jax.errors import DataError
from drtl_jax.results.display import export
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.terms import Terms

FORMAT, VERSION = "drtl-jax-estimates", 1
MOST_BYTES = 64_000_000  # a covariance of some 1,500 terms


class Contents(NamedTuple):
    method: Method
    formula: str
    outcome: str
    missing_covariates: tuple[str, ...]
    n_source: int
    n_target: int
    effective_sample_size: float | None
    df: float
    facts: dict[str, str]
    warnings: tuple[str, ...]
    coefficients: Coefficients


class _Damaged(Exception):
    """What is wrong with a file's content."""


def write(contents: Contents, path: export.Destination) -> None:
    fields = {"format": FORMAT, "format_version": VERSION, "drtl_version": __version__, **contents._asdict()}
    own = fields.pop("coefficients")
    fields |= {
        "df": None if math.isinf(contents.df) else contents.df,
        "terms": own.terms.written,
        "estimates": _with_nulls(own.terms.spread(own.beta)),
        "integration_error": _with_nulls(own.terms.spread(own.integration_error)),
        "covariance": _with_nulls(own.terms.square(own.covariance).to_numpy()) if own.has_errors else None,
    }
    # Python writes the shortest digits that read back as the same float, so no bit is lost.
    lines = [f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in fields.items()]
    content = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    if len(content) > MOST_BYTES:
        raise DataError(f"The file would be over the limit of {MOST_BYTES:,} bytes. Write tidy() with write_table.")
    export.write_atomically(path, content)


def _with_nulls(values: np.ndarray) -> Any:
    return np.where(np.isnan(values), None, values.astype(object)).tolist()  # type: ignore[call-overload]


def read(path: export.Destination) -> Contents:
    content = _bytes_of(path)
    try:
        fields = _parsed(content)
        _check_format(fields, path)
        return _contents(fields)
    except _Damaged as error:
        raise DataError(f"{path} is damaged, or not from fit.save: {error}. Restore it, or refit and save.") from error


def _bytes_of(path: export.Destination) -> bytes:
    place = Path(path).expanduser()
    try:
        if not place.is_file():
            raise DataError(f"There is no file {path}. Give the name of one that fit.save wrote.")
        with place.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check its name and permissions.") from error
    if len(content) > MOST_BYTES:
        raise DataError(f"{path} is over the limit of {MOST_BYTES:,} bytes, so fit.save did not write it. Check it.")
    return content


def _parsed(content: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise _Damaged("it is not complete JSON") from error
    if not isinstance(fields, dict):
        raise _Damaged("it is not a JSON object")
    return fields


def _check_format(fields: dict[str, Any], path: export.Destination) -> None:
    if "format" not in fields and {"command", "provenance"} <= fields.keys():
        raise DataError(
            f"{path} is the command line's --json output, which cannot be loaded as a result. Read it with "
            "json.load, or refit and use fit.save."
        )
    _field(fields, "format", f"'{FORMAT}'", lambda value: value == FORMAT)
    version = _field(fields, "format_version", "a positive whole number", _is_count)
    if version > VERSION:
        raise DataError(f"{path} has format version {version}, and this drtl-jax reads {VERSION}. Upgrade drtl-jax.")


def _contents(fields: dict[str, Any]) -> Contents:
    df = _field(fields, "df", "a positive number or null", _is_positive_or_null)
    return Contents(
        method=_field(fields, "method", "'dr', 'iw' or 'imp'", lambda value: value in get_args(Method)),
        formula=_field(fields, "formula", "text", _is_text),
        outcome=_field(fields, "outcome", "text", _is_text),
        missing_covariates=tuple(_field(fields, "missing_covariates", "a list of names", _is_texts)),
        n_source=_field(fields, "n_source", "a positive whole number", _is_count),
        n_target=_field(fields, "n_target", "a positive whole number", _is_count),
        effective_sample_size=_field(
            fields, "effective_sample_size", "a positive number or null", _is_positive_or_null
        ),
        df=math.inf if df is None else float(df),
        facts=_field(fields, "facts", "an object of texts", _is_facts),
        warnings=tuple(_field(fields, "warnings", "a list of texts", _is_texts)),
        coefficients=_coefficients(fields),
    )


def _coefficients(fields: dict[str, Any]) -> Coefficients:
    names = _field(fields, "terms", "a list of distinct names", _is_names)
    size = len(names)

    def is_vector(value: Any) -> bool:
        return isinstance(value, list) and len(value) == size and all(v is None or _is_number(v) for v in value)

    def is_matrix(value: Any) -> bool:
        return value is None or (isinstance(value, list) and len(value) == size and all(map(is_vector, value)))

    beta, error = (
        np.array(_field(fields, name, f"a list of {size} numbers", is_vector), float)
        for name in ("estimates", "integration_error")
    )
    matrix = _field(fields, "covariance", f"{size} lists of {size} numbers", is_matrix)
    kept = ~np.isnan(beta)
    if not kept.any() or (np.isnan(error) == kept).any():
        raise _Damaged("'estimates' and 'integration_error' must be null for the same terms, and not for all")
    terms = Terms(names, [name for name, estimable in zip(names, kept, strict=True) if estimable])
    return Coefficients(terms, beta[kept], _covariance(matrix, kept), error[kept])


def _covariance(matrix: list[list[float | None]] | None, kept: np.ndarray) -> np.ndarray:
    if matrix is None:
        return np.broadcast_to(np.nan, (kept.sum(), kept.sum()))
    written = np.array(matrix, float)
    if (np.isnan(written) == np.outer(kept, kept)).any():
        raise _Damaged("'covariance' must be null for just the terms that have no estimate")
    covariance = np.ascontiguousarray(written[np.ix_(kept, kept)])
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance))
        correlation = covariance / np.outer(*[np.where(scale == 0, 1.0, scale)] * 2)
    symmetric = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=1e-6)
    if not symmetric or np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise _Damaged("'covariance' is not symmetric and positive semidefinite")
    return covariance


def _field(fields: dict[str, Any], name: str, expected: str, is_valid: Callable[[Any], bool]) -> Any:
    if name not in fields:
        raise _Damaged(f"it has no '{name}'")
    if not is_valid(fields[name]):
        raise _Damaged(f"'{name}' must be {expected}")
    return fields[name]


def _is_number(value: Any) -> bool:
    """Finite, and not true or false. Python's parser lets NaN and 1e999 through."""
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**63


def _is_positive_or_null(value: Any) -> bool:
    return value is None or (_is_number(value) and value > 0)


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_text, value))


def _is_names(value: Any) -> bool:
    return _is_texts(value) and len(set(value)) == len(value)


def _is_facts(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_text, value.values()))
