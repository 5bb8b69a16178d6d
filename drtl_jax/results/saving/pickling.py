"""Pickles of results that hold an analysis, and with it closures, lambdas and float64 arrays on a device."""

import pickle
from typing import Any, NamedTuple

import jax

from drtl_jax import __version__
from drtl_jax.errors import DataError


class Packed(NamedTuple):
    """A value as bytes, which any pickler can carry, with the version of drtl-jax that packed it."""

    version: str
    content: bytes


def pack(value: Any) -> Packed:
    import cloudpickle  # unlike pickle, it carries lambdas and a notebook's functions

    return Packed(__version__, cloudpickle.dumps(value))


def unpack(packed: Packed) -> Any:
    if packed.version != __version__:
        raise DataError(
            f"This was pickled by drtl-jax {packed.version}, and this is {__version__}. Install that version, or "
            "refit. Files from fit.save can be read by later versions."
        )
    with jax.enable_x64(True):  # or JAX would rebuild its arrays in single precision
        return pickle.loads(packed.content)
