"""Reads a JSON file of ours as data: bounded in size, with each field checked, and nothing evaluated."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drtl_jax.errors import DataError
from drtl_jax.results.display import export


class Damaged(Exception):
    """What is wrong with a file's content."""


def bytes_of(path: export.Destination, writer: str, most: int) -> bytes:
    place = Path(path).expanduser()
    try:
        if not place.is_file():
            raise DataError(f"There is no file {path}. Give the name of one that {writer} wrote.")
        with place.open("rb") as file:
            content = file.read(most + 1)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check its name and permissions.") from error
    if len(content) > most:
        raise DataError(f"{path} is over the limit of {most:,} bytes, so {writer} did not write it. Check it.")
    return content


def parsed(content: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise Damaged("it is not complete JSON") from error
    if not isinstance(fields, dict):
        raise Damaged("it is not a JSON object")
    return fields


def field(fields: dict[str, Any], name: str, expected: str, is_valid: Callable[[Any], bool]) -> Any:
    if name not in fields:
        raise Damaged(f"it has no '{name}'")
    if not is_valid(fields[name]):
        raise Damaged(f"'{name}' must be {expected}")
    return fields[name]


def is_number(value: Any) -> bool:
    """Finite, and not true or false. Python's parser lets NaN and 1e999 through."""
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def is_count(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**63


def is_positive_or_null(value: Any) -> bool:
    return value is None or (is_number(value) and value > 0)


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(map(is_text, value))


def is_names(value: Any) -> bool:
    return is_texts(value) and len(set(value)) == len(value)


def is_facts(value: Any) -> bool:
    return isinstance(value, dict) and all(map(is_text, value.values()))
