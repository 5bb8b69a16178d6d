"""How a message spells one of the library's arguments on the command line."""

from typing import Any

from drtl_jax.errors import NO_VALUE
from drtl_jax.options import OPTIONS

_OTHER_NAMES = {"covariate": "--shifted-covariate", "weights": "--bootstrap-weights"}
_YES_OR_NO = ("shared_clusters",)


def as_flag(argument: str, value: Any) -> str:
    """`horizon` and 2.4 give '--horizon 2.4'. Most flags have their argument's name."""
    if argument in OPTIONS:
        flag = OPTIONS[argument].flag
    else:
        flag = _OTHER_NAMES.get(argument, "--" + argument.replace("_", "-"))
    if argument in _YES_OR_NO and isinstance(value, bool):
        return f"{flag} {'yes' if value else 'no'}"
    if value is NO_VALUE or value is True:
        return flag
    return f"{flag} {value!s:.80}"
