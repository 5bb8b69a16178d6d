"""A user's function of the coefficients, and its Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core.user_code import strict_indexing
from drtl_jax.errors import DataError, suggestion
from drtl_jax.results.inference.terms import TermNames

# A term that is not estimable is given a number, because NaN would spoil even a product with a weight of zero.
_STAND_IN = 0.5
_OTHER_VALUES = (-100.0, 100.0)


def linearised(
    function: Callable[[Any], Any], terms: TermNames, beta: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Labels, values and the Jacobian by the estimable terms. The function sees every written term."""
    labels: list[str] = []

    def flat(coefficients: Any) -> tuple[Any, Any]:
        result = _call(function, terms.written, coefficients)
        parts = result if isinstance(result, Mapping) else {getattr(function, "__name__", "f"): result}
        arrays = {str(name).replace("<lambda>", "f"): jnp.asarray(value, float) for name, value in parts.items()}
        labels[:] = [
            f"{name}[{index}]" if array.ndim else name for name, array in arrays.items() for index in range(array.size)
        ]
        flattened = jnp.concatenate([array.ravel() for array in arrays.values()])
        return flattened, flattened  # jacfwd differentiates the first, and returns the second as it is

    def evaluate(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            jacobian, values = jax.device_get(jax.jacfwd(flat, has_aux=True)(coefficients))
        return values, jacobian[:, terms.is_estimable]

    point = np.where(terms.is_estimable, terms.spread(beta), _STAND_IN)
    values, jacobian = evaluate(point)

    def depends_on(name: str) -> bool:
        moved = (np.where(np.array(terms.written) == name, other, point) for other in _OTHER_VALUES)
        return any(not np.array_equal(evaluate(coefficients)[0], values, equal_nan=True) for coefficients in moved)

    # The derivative at a stand-in can be zero though the function depends on that term, as a maximum does.
    involved = [name in terms.not_estimable and depends_on(name) for name in terms.written]
    terms.check(np.array([involved], float))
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
