"""A user's function of the coefficients, and its Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core.user_code import strict_indexing
from drtl_jax.errors import DataError, suggestion


def linearised(
    function: Callable[[Any], Any], names: Sequence[str], beta: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Labels, values and the Jacobian."""
    labels: list[str] = []

    def flat(at: Any) -> tuple[Any, Any]:
        result = _call(function, names, at)
        parts = result if isinstance(result, Mapping) else {getattr(function, "__name__", "f"): result}
        arrays = {str(name).replace("<lambda>", "f"): jnp.asarray(value, float) for name, value in parts.items()}
        labels[:] = [name + f"[{i}]" * bool(a.ndim) for name, a in arrays.items() for i in range(a.size)]
        return (jnp.concatenate([array.ravel() for array in arrays.values()]),) * 2

    with jax.enable_x64(True):
        jacobian, values = jax.device_get(jax.jacfwd(flat, has_aux=True)(beta))
    if not np.isfinite(values.sum() + jacobian.sum()):
        raise DataError("The function or its derivative is NaN or infinite at the estimate. Check its domain.")
    return labels, values, jacobian


def _call(function: Callable[[Any], Any], names: Sequence[str], beta: Any) -> Any:
    try:
        try:
            with strict_indexing():
                return function(beta)
        except jax.errors.JAXTypeError:
            raise
        except TypeError:  # it may index by name
            return function(_ByName(zip(names, beta, strict=True)))
    except jax.errors.JAXTypeError as error:
        raise DataError("The function cannot be differentiated. Use jax.numpy in place of numpy or math.") from error
    except IndexError as error:
        raise DataError(f"The function's index is wrong: {error}. Positions run from 0 to {len(names) - 1}.") from error


class _ByName(dict[str, Any]):
    def __missing__(self, name: Any) -> Any:
        raise DataError(f"There is no coefficient {name!r}. {suggestion(str(name), self)}")
