"""What a command prints and writes."""

import json
import math
import os
import shlex
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from drtl_jax.errors import DataError, Finding, words_of
from drtl_jax.results.display import canvas, export, provenance, report

FORMAT_VERSION = 1
_MORE_TABLES = ["marginal_effects", "marginal_means", "survival", "cumulative_incidence", "restricted_mean"]


def check_destinations(arguments: Namespace, inputs: Sequence[str | None] = ()) -> None:
    """Refuse a bad place to write before any time is spent."""
    page = getattr(arguments, "report", None)
    plot = getattr(arguments, "plot", None)
    named = [*arguments.output, *filter(None, (getattr(arguments, flag, None) for flag in ("describe", "table")))]
    tables = [*named, *(path for kind in _MORE_TABLES for path in paths_beside(arguments, kind))]
    taken = {Path(name).expanduser(): "an input" for name in inputs if name}
    others = [getattr(arguments, flag, None) for flag in ("save", "send", "write_weights")]
    for name in filter(None, [*tables, page, plot, *others]):
        path = Path(name).expanduser()
        for other, role in taken.items():
            if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
                raise DataError(f"{name} is also {role}, and would be overwritten. Choose another name.")
        if not path.resolve().parent.is_dir() or not os.access(path.resolve().parent, os.W_OK):
            raise DataError(f"The folder of {name} does not exist or cannot be written to. Choose another.")
        if path.exists() and not path.is_file():
            raise DataError(f"{name} is not a regular file. Give the name of a file to write.")
        taken[path] = "another output"
    for name in named:
        export.format_of(name)
    if (weights := getattr(arguments, "write_weights", None)) and Path(weights).suffix.lower() != ".csv":
        raise DataError(f"The weights need every digit, which only CSV keeps. End the name {weights} with .csv.")
    if page:
        report.check_destination(page)
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise DataError(f"The format of {plot} is not known. End its name with .png, .pdf or .svg.")


def paths_beside(arguments: Namespace, kind: str) -> list[str]:
    """Where --output puts a further table, if its flag was given: table.csv has table-marginal-effects.csv."""
    parts = map(os.path.splitext, arguments.output if getattr(arguments, kind, None) else ())
    return [f"{stem}-{kind.replace('_', '-')}{suffix}" for stem, suffix in parts]


def write_plot(figure: Any, path: str) -> None:
    export.write_atomically(path, canvas.rendered(figure, Path(path).suffix[1:].lower()))


def command_line(arguments: Namespace) -> str:
    return shlex.join(["drtl", *arguments.argv])


def emit(
    arguments: Namespace,
    texts: Sequence[str],
    table: pd.DataFrame,
    fields: Mapping[str, Any],
    findings: Sequence[Finding],
    checksums: Mapping[str, str],
) -> None:
    """Write the table where asked, and show the rest."""
    for path in arguments.output:
        export.write_table(table, path)
    show(arguments, texts, fields, findings, checksums)


def show(
    arguments: Namespace,
    texts: Sequence[str],
    fields: Mapping[str, Any],
    findings: Sequence[Finding],
    checksums: Mapping[str, str],
) -> None:
    """Print the texts or the JSON object."""
    if not arguments.json:
        print("\n\n\n".join(texts))
        return
    origin = {
        "command": command_line(arguments),
        "seed": arguments.seed,
        "inputs": [{"path": path, "sha256": digest} for path, digest in checksums.items()],
        "versions": provenance.versions(),
    }
    whole = {"format_version": FORMAT_VERSION, "command": arguments.command, **fields}
    whole |= {"warnings": words_of(findings), "provenance": origin}
    print(json.dumps(_plain(whole), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
