"""The file that passes between the sites. docs/formats.md describes it. It is data: nothing in it is evaluated."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from drtl_jax.errors import DataError, spelt
from drtl_jax.options import OPTIONS
from drtl_jax.results.display import export
from drtl_jax.results.saving import json_fields
from drtl_jax.results.saving.json_fields import Damaged
from drtl_jax.sites import disclosure
from drtl_jax.sites.fields import Section
from drtl_jax.sites.glossary import KEY, KNOTS, LABELS, OPENING, SUMS

FORMAT = "drtl-jax-message"
VERSION = 2
MOST_BYTES = 32_000_000
Role = Literal["source", "target"]
_TYPE_THE_SAME = "Both sites must type the same, at every step."


class Message(dict[str, Any]):
    """What one site sends to the other: plain JSON data, made by `drtl.exchange`. Its `read_me` says what it holds."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)

    def save(self, path: export.Destination) -> None:
        """Write it as a JSON file, atomically.

        Args:
            path: the file.

        Raises:
            DataError: if it cannot be written.

        Examples:
            >>> _, target = drtl.datasets.simulated()
            >>> drtl.exchange("y ~ x + z2 + z3", target, role="target").save("1.json")
        """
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
    read_me += disclosure.promises(sender, body[sender])
    if step <= 2 and body[sender].get("transforms"):
        read_me.append(KNOTS)
    read_me.append(KEY)
    for side, name, part in [(site, *item) for site in (sender, to) for item in body[site].items()]:
        words = SUMS.get(name) or LABELS[name]
        if name in SUMS:
            words += f" Over the {side}'s {body[side].get('rows')} rows."
        if side == to:
            words += " Copied from the last message."
        read_me.append(f"{side}.{name}{_size(part)}: {words}")
    whole = {"read_me": read_me, **body}
    return Message(whole | {"checksum": _checksum(whole, VERSION)})


def sent_back(theirs: Section) -> dict[str, Any]:
    """A site keeps nothing between its steps, so the other returns what it needs to go on alike."""
    return {name: theirs.fields[name] for name in ("rows", "data_checksum", "transforms") if name in theirs.fields}


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()


def _size(value: Any) -> str:
    if isinstance(value, dict) and value.keys() == {"columns", "rows"} and isinstance(value["rows"], dict):
        return f" ({len(value['rows'])} x {len(value['columns'])})"
    return f" ({len(value)})" if isinstance(value, list | dict) else ""


def _checksum(fields: Mapping[str, Any], version: int) -> str:
    """Whatever the layout, and whether 1 is written as 1.0, or −0 as 0. That of version 1 left out the words."""

    def number(text: str) -> float:
        return float(text) if version == 1 else float(text) + 0.0

    left_out = ["checksum", "read_me"] if version == 1 else ["checksum"]
    body = {name: value for name, value in fields.items() if name not in left_out}
    canonical = json.dumps(json.loads(json.dumps(body), parse_int=number, parse_float=number), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()[:16]


class Received(NamedTuple):
    version: int
    step: int
    target: Section
    source: Section


def read(given: Any, role: Role, analysis: Mapping[str, str]) -> Received:
    """A message for this site and this analysis, from its file or as a mapping. It may raise `Damaged`."""
    whole = Section(json_fields.parsed(_content(given)))
    whole.get("format", f"'{FORMAT}'", lambda value: value == FORMAT)
    if (version := whole.count("format_version")) > VERSION:
        raise DataError(
            f"The message has format version {version}, and this drtl-jax reads up to {VERSION}. Upgrade drtl-jax."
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
    if whole.text("checksum") != _checksum(whole.fields, version):
        raise Damaged("its content does not match its checksum, so it was changed after it was written")
    _check_same_options(analysis, theirs)
    return Received(version, step, whole.section("target"), whole.section("source"))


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
