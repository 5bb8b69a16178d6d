"""What it takes to repeat an analysis."""

import dataclasses
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np

from drtl_jax import __version__
from drtl_jax.engine.analysis import Analysis
from drtl_jax.speed import parallel

_PACKAGES = ["jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic", "optax", "scikit-learn"]


def versions() -> dict[str, str]:
    by_package = {"drtl-jax": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            by_package[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return by_package | {"device": parallel.devices()[0].platform}


def call(analysis: Analysis) -> str:
    study = analysis.prepared.study
    data = ["data"] if study.rows.nested else ["sources" if study.rows.sources else "source", "target"]
    arguments = [repr(study.formula), *data, f"method={analysis.method.name!r}", *_changed(study.options)]
    one_fit = f"drtl.fit({', '.join(arguments)})"
    if len(analysis.copies) > 1 and study.options.gaps is None:
        return f"drtl.pool([{one_fit} for {', '.join(data)} in imputed])"
    return one_fit


def _changed(options: Any) -> list[str]:
    values = [(field, getattr(options, field.name)) for field in dataclasses.fields(options) if field.repr]
    return [f"{field.name}={_shown(value)}" for field, value in values if value is not field.default]


def _shown(value: Any) -> str:
    """As `repr`, except that long arrays, which may hold a value for each person, are not spelt out."""
    if hasattr(value, "_links"):
        return f"drtl.Chain({_shown(dict(value._links))})"
    if dataclasses.is_dataclass(value):
        module = type(value).__module__
        prefix = ""
        if module == "drtl_jax.scores":
            prefix = "drtl.scores."
        elif module.startswith("drtl_jax"):
            prefix = "drtl."
        return f"{prefix}{type(value).__name__}({', '.join(_changed(value))})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list) and len(value) <= 12:
        items = ", ".join(map(_shown, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    if isinstance(value, tuple | list) or (hasattr(value, "shape") and np.ndim(value)):
        return f"<{len(value):,} values>"
    if hasattr(value, "get_params"):  # a scikit-learn estimator
        return " ".join(repr(value).split())
    if isinstance(value, str | int | float | None):
        return repr(value)
    return getattr(value, "__name__", f"{type(value).__name__}(...)")
