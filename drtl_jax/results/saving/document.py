"""The file that `save` writes and `drtl.load` reads. docs/formats.md describes its fields."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from drtl_jax import __version__
from drtl_jax.core.equations import METHODS
from drtl_jax.engine.sampling.pooling import Freedom, Imputed
from drtl_jax.errors import DataError, listed, worded
from drtl_jax.options import MethodName
from drtl_jax.results.display import export
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.terms import TermNames
from drtl_jax.results.saving.json_fields import (
    Damaged,
    bytes_of,
    field,
    is_count,
    is_facts,
    is_names,
    is_number,
    is_positive_or_null,
    is_text,
    is_texts,
    parsed,
)

FORMAT = "drtl-jax-estimates"
VERSION = 2
MOST_BYTES = 64_000_000  # a covariance of some 1,500 terms


class Contents(NamedTuple):
    method: MethodName
    formula: str
    outcome: str
    missing_covariates: tuple[str, ...]
    n_source: int
    n_target: int
    effective_sample_size: float | None
    facts: dict[str, str]
    warnings: tuple[str, ...]
    coefficients: Coefficients

    @property
    def ratio_name(self) -> str | None:
        """Version 1 of the format has no field for the kind of outcome, so a Cox fit is known by its stored title."""
        return "hazard ratio" if self.facts.get("Model", "").startswith("Cox proportional hazards") else None


def write(contents: Contents, path: export.Destination) -> None:
    """A fit that version 1 can hold is written in that, so that earlier releases still read it."""
    coefficients = contents.coefficients
    freedom = coefficients.freedom
    fields: dict[str, Any] = {
        "format": FORMAT,
        "format_version": 2 if freedom.varies else 1,
        "drtl_version": __version__,
    }
    fields |= {name: value for name, value in contents._asdict().items() if name != "coefficients"}
    covariance = None
    if coefficients.has_errors:
        covariance = _with_nulls(coefficients.terms.square(coefficients.covariance).to_numpy())
    fields |= {
        "df": None if math.isinf(freedom.design) else freedom.design,
        "terms": coefficients.terms.written,
        "estimates": _with_nulls(coefficients.terms.spread(coefficients.beta)),
        "integration_error": _with_nulls(coefficients.terms.spread(coefficients.integration_error)),
        "covariance": covariance,
    }
    if freedom.varies:
        fields |= _freedom_fields(coefficients)
    # Python writes the shortest digits that read back as the same float, so no bit is lost.
    lines = [f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in fields.items()]
    content = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    if len(content) > MOST_BYTES:
        remedy = worded("Write tidy() with write_table", "Write the table with --output")
        raise DataError(f"The file would be over the limit of {MOST_BYTES:,} bytes. {remedy}.")
    export.write_atomically(path, content)


def _freedom_fields(coefficients: Coefficients) -> dict[str, Any]:
    terms = coefficients.terms
    freedom = coefficients.freedom
    fields: dict[str, Any] = {"term_df": None, "copies": None, "between": None}
    if freedom.is_for_a_small_sample:
        fields["term_df"] = _with_nulls(terms.spread(freedom.without_gaps(np.eye(len(coefficients.beta)))))
    if freedom.imputed is not None:
        fields["copies"] = freedom.imputed.copies
        fields["between"] = _with_nulls(terms.square(freedom.imputed.between).to_numpy())
    return fields


def _with_nulls(values: np.ndarray) -> Any:
    return np.where(np.isnan(values), None, values.astype(object)).tolist()  # type: ignore[call-overload]


def read(path: export.Destination) -> Contents:
    content = bytes_of(path, "fit.save", MOST_BYTES)
    try:
        fields = parsed(content)
        _check_format(fields, path)
        return _contents(fields)
    except Damaged as error:
        raise DataError(f"{path} is damaged, or not from fit.save: {error}. Restore it, or refit and save.") from error


def _check_format(fields: dict[str, Any], path: export.Destination) -> None:
    if "format" not in fields and {"command", "provenance"} <= fields.keys():
        raise DataError(
            f"{path} is the command line's --json output, which cannot be loaded as a result. Read it with "
            "json.load, or refit and use fit.save."
        )
    field(fields, "format", f"'{FORMAT}'", lambda value: value == FORMAT)
    version = field(fields, "format_version", "a positive whole number", is_count)
    if version > VERSION:
        raise DataError(
            f"{path} has format version {version}, and this drtl-jax reads up to {VERSION}. Upgrade drtl-jax."
        )


def _contents(fields: dict[str, Any]) -> Contents:
    return Contents(
        method=field(fields, "method", f"one of {listed(METHODS)}", lambda value: value in list(METHODS)),
        formula=field(fields, "formula", "text", is_text),
        outcome=field(fields, "outcome", "text", is_text),
        missing_covariates=tuple(field(fields, "missing_covariates", "a list of names", is_texts)),
        n_source=field(fields, "n_source", "a positive whole number", is_count),
        n_target=field(fields, "n_target", "a positive whole number", is_count),
        effective_sample_size=field(fields, "effective_sample_size", "a positive number or null", is_positive_or_null),
        facts=field(fields, "facts", "an object of texts", is_facts),
        warnings=tuple(field(fields, "warnings", "a list of texts", is_texts)),
        coefficients=_coefficients(fields),
    )


def _coefficients(fields: dict[str, Any]) -> Coefficients:
    names = field(fields, "terms", "a list of distinct names", is_names)
    size = len(names)

    def is_vector(value: Any) -> bool:
        return isinstance(value, list) and len(value) == size and all(v is None or is_number(v) for v in value)

    def is_matrix(value: Any) -> bool:
        return value is None or (isinstance(value, list) and len(value) == size and all(map(is_vector, value)))

    beta, error = (
        np.array(field(fields, name, f"a list of {size} numbers", is_vector), float)
        for name in ("estimates", "integration_error")
    )
    matrix = field(fields, "covariance", f"{size} lists of {size} numbers", is_matrix)
    kept = ~np.isnan(beta)
    if not kept.any() or (np.isnan(error) == kept).any():
        raise Damaged("'estimates' and 'integration_error' must be null for the same terms, and not for all")
    terms = TermNames(names, [name for name, estimable in zip(names, kept, strict=True) if estimable])
    covariance = _covariance(matrix, kept, "covariance")
    df = field(fields, "df", "a positive number or null", is_positive_or_null)
    freedom = Freedom(math.inf if df is None else float(df))
    if fields["format_version"] > 1:
        term_df = field(fields, "term_df", f"null or {size} numbers", lambda value: value is None or is_vector(value))
        if term_df is not None:
            stored = np.array(term_df, float)[kept]
            if not (stored > 0).all():
                raise Damaged("'term_df' must be positive for each term that has an estimate")
            freedom = freedom._replace(stored=stored)
        copies = field(fields, "copies", "null or at least 2", lambda n: n is None or (is_count(n) and n > 1))
        if copies is not None:
            matrix = field(fields, "between", f"{size} lists of {size} numbers", lambda m: bool(m) and is_matrix(m))
            imputed = Imputed(copies, _covariance(matrix, kept, "between"), covariance)
            if not (imputed.share(np.eye(kept.sum())) < 1).all():
                raise Damaged("'between' must be less than 'covariance', of which it is a part")
            freedom = freedom._replace(imputed=imputed)
    return Coefficients(terms, beta[kept], covariance, error[kept], freedom)


def _covariance(matrix: list[list[float | None]] | None, kept: np.ndarray, name: str) -> np.ndarray:
    if matrix is None:
        return np.broadcast_to(np.nan, (kept.sum(), kept.sum()))
    written = np.array(matrix, float)
    if (np.isnan(written) == np.outer(kept, kept)).any():
        raise Damaged(f"'{name}' must be null for just the terms that have no estimate")
    covariance = np.ascontiguousarray(written[np.ix_(kept, kept)])
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance))
        scale = np.where(scale == 0, 1.0, scale)
        correlation = covariance / np.outer(scale, scale)
    symmetric = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=1e-6)
    if not symmetric or np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise Damaged(f"'{name}' is not symmetric and positive semidefinite")
    return covariance
