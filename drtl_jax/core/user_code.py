"""A user's function or model, checked once and keyed by what it computes."""

import hashlib
import importlib
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from drtl_jax.core.tree import is_traced
from drtl_jax.errors import DataError

T = TypeVar("T")


class UserCode(Generic[T]):
    """Code that compares equal only if it is the same code and still computes the same thing.

    JAX caches by identity, so a score that reads a global `tau` would keep the old `tau` after it changed.
    `probe(code, *arrays)` exercises the code on arrays shaped as `shapes`; its trace joins the key.
    """

    def __init__(self, code: T, probe: Callable[..., Any], shapes: Any) -> None:
        self._code = code
        self._probe = probe
        self._shapes = shapes
        self._digest, self.output = self._trace()

    def _trace(self) -> tuple[str, Any]:
        with jax.enable_x64(True), jax.disable_jit(False), strict_indexing():
            program, output = jax.make_jaxpr(lambda *arrays: self._probe(self._code, *arrays), return_shape=True)(
                *self._shapes
            )
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
        for constant in program.consts:
            digest.update(b"%d" % id(self) if is_traced(constant) else np.asarray(constant).tobytes())
        return digest.hexdigest(), output

    def get(self) -> T:
        if self._trace()[0] != self._digest:
            raise changed_since_the_fit(repr(self._code))
        return self._code

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserCode) or self._digest != other._digest:
            return False
        try:
            return self._code is other._code or bool(self._code == other._code)
        except ValueError:  # a dataclass that holds arrays
            return False

    def __reduce__(self) -> tuple[Any, ...]:
        return UserCode, (self.get(), self._probe, self._shapes)


def strict_indexing() -> AbstractContextManager[Any]:
    """Make `row[9]` of four entries an error. JAX would give the last entry, and has no public switch for a block."""
    switch = getattr(importlib.import_module("jax._src.config"), "check_static_indices", None)
    return nullcontext() if switch is None else switch(True)


def user_code(code: T, probe: Callable[..., Any], shapes: Any, subject: str) -> UserCode[T]:
    """Wrap a user's code, and explain its failure to run under JAX."""
    try:
        return UserCode(code, probe, shapes)
    except DataError:
        raise
    except Exception as error:  # the user's code can raise anything
        raise DataError(
            f"{subject} failed under JAX: {type(error).__name__}: {(str(error).splitlines() or [''])[0]} "
            "It takes one observation, and must use jax.numpy, with jnp.where in place of 'if'."
        ) from error


def changed_since_the_fit(subject: str) -> DataError:
    return DataError(
        f"{subject} no longer computes what it did when the fit was made: a value that it reads has changed. "
        "Restore the value, or fit again."
    )


def shaped(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
