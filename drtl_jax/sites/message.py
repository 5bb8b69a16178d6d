"""The file that passes between the sites. docs/two-sites.md describes it. It is data: nothing in it is evaluated."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from drtl_jax.errors import DataError, spelt
from drtl_jax.options import OPTIONS
from drtl_jax.results.display import export
from drtl_jax.results.saving import json_fields
from drtl_jax.results.saving.json_fields import Damaged, field, is_count, is_number
from drtl_jax.sites.glossary import LABELS, OPENING, SUMS

FORMAT = "drtl-jax-message"
VERSION = 1
MOST_BYTES = 32_000_000
Role = Literal["source", "target"]
_TYPE_THE_SAME = "Both sites must type the same, at every step."


class Message(dict[str, Any]):
    """What one site sends to the other: plain JSON data, made by `drtl.exchange`. Its `read_me` says what it holds."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)

    def save(self, path: export.Destination) -> None:
        """Write it as a JSON file, atomically."""
        content = (_laid_out(self) + "\n").encode()
        if len(content) > MOST_BYTES:
            raise DataError(f"The message would be over the limit of {MOST_BYTES:,} bytes. Use fewer terms.")
        export.write_atomically(path, content)

    @property
    def next_step(self) -> str:
        """What to do with it, in words."""
        step, to = self["step"], self["to"]
        opening = (
            f"This is message {step} of 4." if step <= 4 else f"The fit needs another round. This is message {step}."
        )
        return (
            f"{opening} Have it checked, and take it to the {to} site. There, repeat this step with the {to}'s own "
            f"data, {spelt('role', to)}, and this message as {spelt('received')}."
        )

    def __repr__(self) -> str:
        return f"<drtl message {self['step']}, for the {self['to']} site>"


def _laid_out(value: Any, indent: str = "") -> str:
    """With a line for each field, sentence and row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{json.dumps(name)}: {_laid_out(part, inner)}" for name, part in value.items()]
        ends = "{}"
    elif isinstance(value, list) and any(isinstance(part, list | dict) or len(str(part)) > 40 for part in value):
        lines = [_laid_out(part, inner) for part in value]
        ends = "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return ends[0] + "\n" + ",\n".join(inner + line for line in lines) + "\n" + indent + ends[1]


def compose(step: int, analysis: Mapping[str, str], target: Mapping[str, Any], source: Mapping[str, Any]) -> Message:
    sender, to = ("target", "source") if step % 2 else ("source", "target")
    fields = {"format": FORMAT, "format_version": VERSION, "step": step, "to": to, "analysis": analysis}
    try:
        text = json.dumps(fields | {"target": target, "source": source}, allow_nan=False, default=_plain)
    except ValueError as error:
        raise DataError(
            "A sum is NaN or infinite, so there is nothing to send. Check the terms and the score."
        ) from error
    body = json.loads(text)
    read_me = [sentence.format(step=step, sender=sender, to=to) for sentence in OPENING]
    for side, name, part in [(site, *item) for site in (sender, to) for item in body[site].items()]:
        words = SUMS.get(name) or LABELS[name]
        if name in SUMS:
            words += f" Over the {side}'s {body[side].get('rows')} rows."
        if side == to:
            words += " Copied from the last message."
        read_me.append(f"{side}.{name}{_size(part)}: {words}")
    return Message({"read_me": read_me, **body, "checksum": _checksum(body)})


def known(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that may be copied into an answer: those that its opening can explain."""
    return {name: value for name, value in fields.items() if name in LABELS | SUMS}


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()


def _size(value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], list):
        return f" ({len(value)} x {len(value[0])})"
    return f" ({len(value)})" if isinstance(value, list | dict) else ""


def _checksum(fields: Mapping[str, Any]) -> str:
    """Whatever the layout, and whether 1 is written as 1.0."""
    body = {name: value for name, value in fields.items() if name not in ("read_me", "checksum")}
    canonical = json.dumps(json.loads(json.dumps(body), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()[:16]


class Section(NamedTuple):
    """Part of a message, whose fields are checked as they are asked for."""

    fields: dict[str, Any]

    def get(self, name: str, expected: str, is_valid: Callable[[Any], bool]) -> Any:
        return field(self.fields, name, expected, is_valid)

    def section(self, name: str) -> "Section":
        return Section(self.get(name, "an object", lambda value: isinstance(value, dict)))

    def count(self, name: str) -> int:
        return int(self.get(name, "a positive whole number", is_count))

    def text(self, name: str) -> str:
        return str(self.get(name, "text", json_fields.is_text))

    def texts(self, name: str) -> list[str]:
        return list(self.get(name, "a list of texts", json_fields.is_texts))

    def array(self, name: str, *shape: int) -> np.ndarray:
        return np.array(self.get(name, f"numbers of shape {shape}", lambda value: _has_shape(value, shape)), float)

    def levels(self, name: str) -> list[Any]:
        return list(self.get(name, "a list of distinct levels", _are_levels))


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return is_number(value)
    return isinstance(value, list) and len(value) == shape[0] and all(_has_shape(part, shape[1:]) for part in value)


def _are_levels(value: Any) -> bool:
    are_numbers = isinstance(value, list) and all(isinstance(level, bool) or is_number(level) for level in value)
    return (are_numbers or json_fields.is_texts(value)) and 0 < len(set(value)) == len(value)


class Received(NamedTuple):
    step: int
    target: Section
    source: Section


def read(given: Any, role: Role, analysis: Mapping[str, str]) -> Received:
    """A message for this site and this analysis, from its file or as a mapping. It may raise `Damaged`."""
    whole = Section(json_fields.parsed(_content(given)))
    whole.get("format", f"'{FORMAT}'", lambda value: value == FORMAT)
    if (version := whole.count("format_version")) > VERSION:
        raise DataError(
            f"The message has format version {version}, and this drtl-jax reads {VERSION}. Upgrade drtl-jax."
        )
    step = whole.count("step")
    theirs = whole.section("analysis")
    if role != ("source" if step % 2 else "target"):
        raise DataError(
            f"Message {step} is out of order here: the {role} site wrote it. Give the {role} the other site's answer, "
            f"message {step + 1}, or check {spelt('role')}."
        )
    for key, text in analysis.items():
        if key in theirs.fields and theirs.text(key) != text:
            raise DataError(
                f"The message is from another analysis: its {key} is {theirs.text(key)!r:.300}, and yours is "
                f"{text!r}. {_TYPE_THE_SAME}"
            )
    if whole.text("checksum") != _checksum(whole.fields):
        raise Damaged("its content does not match its checksum, so it was changed after it was written")
    _check_same_options(analysis, theirs)
    return Received(step, whole.section("target"), whole.section("source"))


def key_of(option: str) -> str:
    """An option's key in a message's `analysis`."""
    return option.replace("_", " ")


def _check_same_options(analysis: Mapping[str, str], theirs: Section) -> None:
    """Refuse an option that only one site has chosen."""
    spellings = {key_of(name): spelt(name) for name in OPTIONS}
    for key in [*analysis, *theirs.fields]:
        if key not in theirs.fields:
            difference = f"you give {spellings.get(key, key)} as {analysis[key]!r}, and it was made without that"
        elif key in analysis:
            continue
        elif key in spellings:
            difference = f"it was made with {spellings[key]} as {theirs.text(key)!r:.300}, and you leave that out"
        else:
            raise DataError(
                f"The message was made with the option {key!r:.80}, which this drtl-jax lacks. Upgrade drtl-jax."
            )
        raise DataError(f"The message is from another analysis: {difference}. {_TYPE_THE_SAME}")


def _content(given: Any) -> bytes:
    if isinstance(given, str | os.PathLike):
        return json_fields.bytes_of(given, "drtl exchange", MOST_BYTES)
    try:
        if isinstance(given, Mapping):
            return json.dumps(dict(given)).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise Damaged("it is not JSON data") from error
    raise DataError(
        f"{spelt('received')} takes the last message, or the name of its file, and not {type(given).__name__}."
    )
