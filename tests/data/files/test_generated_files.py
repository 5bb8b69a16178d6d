"""Generated text files: a whole one reads back as its table, and a damaged one gives a table or our own error."""

import csv
import datetime
import io
import random

import pandas as pd
import pytest

import drtl_jax as drtl
from drtl_jax.data.files import reader
from drtl_jax.data.files.options import ReadOptions
from drtl_jax.errors import recorded

SEEDS = range(60)
NAMES = ["age", "größe", "start date", "dose, mg", "a;b", 'the "end"', "x|y", "BMI (kg/m2)", "t.1", "#visits"]
DEBRIS = [*(bytes([byte]) for byte in b'"\n\r,;\t| #-.\0\x1a\xff'), b"\r\n", b'""', b"\xef\xbb\xbf", b"1e999"]
DEBRIS += [b"9" * 25, b"NA", b"Total", b"inf", b"true", "²".encode(), "\u2028".encode(), b"\n\n", b"sep=;\n"]


def moment(rng):
    return datetime.datetime(1990, 1, 1) + datetime.timedelta(seconds=rng.randrange(10**9))


CELLS = [
    lambda rng: rng.randrange(-(10**9), 10**9),
    lambda rng: rng.randrange(3),
    lambda rng: (10 * rng.randrange(-(10**7), 10**7) + 5) / 10_000,
    lambda rng: rng.choice([1.5e-7, 2.25e-12, 0.5]),
    lambda rng: rng.random() < 0.5,
    lambda rng: rng.choice(["never", "former smoker", "None", "café"]),
    lambda rng: "w" + "".join(rng.choices("abé ,;|\t\"'#\n", k=rng.randrange(5))) + "z",
    lambda rng: moment(rng).date().isoformat(),
    lambda rng: moment(rng).isoformat(rng.choice("T ")) + rng.choice(["", "Z", ".250", "+01:00"]),
]


def generated(rng):
    """A table, and its file in some dialect and layout."""
    rows = rng.choice([1, 2, 3, 6, 12, 40, 1100 if rng.random() < 0.1 else 5])
    # The ids go up and down, so that the last row is never the sum of the others.
    table = {"id": [(-1) ** row * (row + 1) for row in range(rows)], "dose": [row + 0.25 for row in range(rows)]}
    names = rng.sample(NAMES, rng.randrange(6)) + [f"v{at}" for at in range(rng.choice([0, 0, 0, 14]))]
    for name in names:
        draw = rng.choice(CELLS)
        share_missing = rng.choice([0, 0, 0.3, 0.9])
        table[name] = [None if rng.random() < share_missing else draw(rng) for _ in range(rows)]
    table = dict(rng.sample(list(table.items()), len(table)))

    separator, mark, gap = rng.choice(",;|\t"), rng.choice("..,"), rng.choice(["", "", "NA", ".", "NULL"])
    padding = rng.choice(["", "", "", " "])
    trailing = rng.choice([[], [], [], [""]])

    def spelt(cell):
        if cell is None:
            return gap
        return padding + (str(cell).replace(".", mark) if isinstance(cell, float) else str(cell))

    text = io.StringIO(newline="")
    text.write(rng.choice(["", "", "", "Sleep study\r\n\r\n", "# exported\r\n", f"sep={separator}\r\n"]))
    writer = csv.writer(text, delimiter=separator, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer.writerow([*table, *trailing])
    for row in zip(*table.values(), strict=True):
        writer.writerow([*map(spelt, row), *trailing])
        text.write("\r\n" if rng.random() < 0.02 else "")
    lines = text.getvalue().removesuffix(rng.choice(["", "\r\n"])).replace("\r\n", rng.choice(["\n", "\r\n", "\r"]))
    return table, lines.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def read(content, path, **options):
    path.write_bytes(content)
    with recorded(quiet=True):
        return reader.parse(content, str(path), ReadOptions(**options))


def check_whole(seed, path):
    rng = random.Random(seed)
    table, content = generated(rng)
    used = rng.choice([list(table), ["id", "dose", rng.choice(list(table))]])
    found = read(content, path, in_use=used.__contains__)
    assert list(found) == list(table)
    for name in used:
        assert [None if pd.isna(cell) else cell for cell in found[name]] == table[name]


def check_damaged(seed, path):
    rng = random.Random(seed)
    content = bytearray(generated(rng)[1][: rng.choice([30, 300, 10**6])])
    for _ in range(rng.randrange(1, 5)):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.choice([0, 0, 1, 8])] = rng.choice([b"", *DEBRIS])
    settings = [{"header_line": 2}, {"skip_rows": 0}, {"skip_rows": 2}, {"decimal": ","}, {"separator": "space"}]
    settings += [{"na_values": ["1"]}, {"text": ["id"]}, {"in_use": "dose".__eq__}, {}, {}, {}, {}]
    try:
        found = read(bytes(content), path, **rng.choice(settings))
    except drtl.DataError as refusal:
        assert str(refusal).startswith(f"{path}: ")
    else:
        assert len(found) > 0 and found.index.is_monotonic_increasing


@pytest.mark.parametrize("check", [check_whole, check_damaged])
def test_generated_files(check, tmp_path):
    for seed in SEEDS:
        check(seed, tmp_path / f"seed-{seed}.csv")
