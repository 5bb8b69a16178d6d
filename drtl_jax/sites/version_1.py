"""Reads a message of format version 1 as one of the present version."""

import re
from typing import Any

import numpy as np

from drtl_jax.sites import site, sums
from drtl_jax.sites.fields import Section
from drtl_jax.sites.message import Received


def upgraded(received: Received) -> Received:
    target = received.target
    source = received.source
    features = target.texts("features")
    of_target = {"decimal_levels": _decimal(target.section("levels").fields, features)}
    of_source: dict[str, Any] = {}
    if "coefficients" in source.fields:
        of_source |= _models(source)
    if "hessian" in source.fields:
        of_source |= _sandwich(source, features)
    return received._replace(target=Section(target.fields | of_target), source=Section(source.fields | of_source))


def _decimal(levels: dict[str, Any], columns: list[str]) -> list[str]:
    """If a tool has since written 1.0 as 1, the columns' names still tell."""

    def is_named_so(name: str) -> bool:
        pattern = rf"(^|:|C\(){re.escape(name)}(\)|,[^:]*\))?\[(\w\.)?-?\d+\.0\]"
        return any(re.search(pattern, column) for column in columns)

    def has_decimals(values: Any) -> bool:
        return isinstance(values, list) and any(isinstance(value, float) for value in values)

    return [name for name, values in levels.items() if has_decimals(values) or is_named_so(name)]


def _models(source: Section) -> dict[str, Any]:
    covariates = source.section("covariates")
    levels = {name: covariates.section(name).fields.get("levels") for name in covariates.fields}
    moments = source.section("moments").fields
    return {"decimal_levels": _decimal(levels, list(moments)), "moments": {"columns": site.MOMENTS, "rows": moments}}


def _sandwich(source: Section, features: list[str]) -> dict[str, Any]:
    """Version 1 sent the parts from which the source now makes its shares."""
    size = len(source.texts("coefficients"))
    eta_size = len(features)
    nuisance_size = len(source.get("hessian", "a matrix", lambda rows: isinstance(rows, list) and len(rows) > eta_size))
    hessian = source.array("hessian", nuisance_size, nuisance_size)

    def parts(prefix: str, parameters: int) -> sums.Parts:
        covariance = source.array(f"{prefix}covariance", size + parameters, size + parameters)
        return sums.Parts(source.array(f"{prefix}slopes", size, parameters), covariance)

    dr = sums.share_of(parts("", nuisance_size), hessian, eta_size, np.eye(size))
    iw_bread = -np.linalg.inv(source.array("iw_jacobian", size, size))
    iw = sums.share_of(parts("iw_", eta_size), hessian[:eta_size, :eta_size], eta_size, iw_bread)
    return {
        "covariance": dr.covariance.tolist(),
        "by_means": dr.by_means.tolist(),
        "iw_covariance": iw.covariance.tolist(),
        "iw_by_means": iw.by_means.tolist(),
    }
