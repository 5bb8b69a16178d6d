"""The National Health and Nutrition Examination Survey, from the US National Center for Health Statistics."""

import gzip
import os
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from drtl_jax.cache import cache_folder
from drtl_jax.data.files.xport import read_xport
from drtl_jax.errors import DataError

SLEEP_FORMULA = "obese ~ sleep + energy + female + age"
_URL = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public/{year}/DataFiles/{name}.xpt"
_YEARS = {"B": 2001, "I": 2015}
_DIET = {"B": ("DRXTOT", "DRXTKCAL"), "I": ("DR1TOT", "DR1TKCAL")}
# A transport file does not state its length, so one cut between two rows would look whole.
_ROWS = {"DEMO_B": 11039, "BMX_B": 10477, "DRXTOT_B": 10477, "DEMO_I": 9971, "BMX_I": 9544, "DR1TOT_I": 9544}
_ROWS |= {"SLQ_I": 6327, "SMQ_I": 7001, "HDL_I": 8021}
_DESIGN = ["WTMEC2YR", "SDMVSTRA", "SDMVPSU"]
Folder = str | os.PathLike[str] | None


def nhanes_sleep(folder: Folder = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The paper's (source, target): non-Hispanic White complete cases of 2015–2016 and 2001–2002.

    Columns: `obese` (BMI ≥ 30), `sleep` (hours; source only), `energy` (1,000 kcal), `female`, `age`
    (decades; top-coded at 8 in the source and 8.5 in the target), and the design's WTMEC2YR, SDMVSTRA, SDMVPSU
    and WTDRD1. An analysis that uses `energy` takes WTDRD1, the weight of the day-one dietary recall.

    Files are read from `folder` or `DRTL_NHANES_DIR`, as .xpt or .xpt.gz; with neither set, they are downloaded
    once to the user's cache.

    Args:
        folder: where the files are.

    Returns:
        The source and the target, as DataFrames.

    Raises:
        DataError: if a file is missing or damaged, or cannot be downloaded.

    Examples:
        >>> source, target = drtl.datasets.nhanes_sleep()
        >>> len(source), len(target)
        (1827, 3624)
    """
    source = _cycle("I", folder).assign(sleep=_read("SLQ_I", ["SLD012"], folder)["SLD012"])
    names = ["obese", "sleep", "energy", "female", "age", *_DESIGN, "WTDRD1"]
    source, target = (
        _complete(cycle[cycle["RIDRETH1"] == 3], [name for name in names if name in cycle])
        for cycle in (source, _cycle("B", folder))
    )
    return source, target


def nhanes_hdl(folder: Folder = None) -> pd.DataFrame:
    """Complete cases of 2015–2016 aged 20 and over, for masking validation.

    Columns: `obese`, `hdl` (10 mg/dL), `energy` (1,000 kcal), `female`, `age` (years) and `smoker` (ever).
    Files are found as by `nhanes_sleep`.

    Args:
        folder: where the files are.

    Returns:
        A DataFrame.

    Raises:
        DataError: if a file is missing or damaged, or cannot be downloaded.

    Examples:
        >>> list(drtl.datasets.nhanes_hdl().columns)
        ['obese', 'hdl', 'energy', 'female', 'age', 'smoker']
    """
    cycle = _cycle("I", folder)
    smoking = _read("SMQ_I", ["SMQ020"], folder)["SMQ020"]
    cycle = cycle.assign(
        hdl=_read("HDL_I", ["LBDHDD"], folder)["LBDHDD"] / 10, age=cycle["RIDAGEYR"], smoker=smoking.map({1: 1, 2: 0})
    )
    return _complete(cycle[cycle["age"] >= 20], ["obese", "hdl", "energy", "female", "age", "smoker"])


def _cycle(suffix: str, folder: Folder) -> pd.DataFrame:
    people = _read(f"DEMO_{suffix}", ["RIAGENDR", "RIDAGEYR", "RIDRETH1", *_DESIGN], folder)
    bmi = _read(f"BMX_{suffix}", ["BMXBMI"], folder)["BMXBMI"].dropna()
    file, calories = _DIET[suffix]
    diet = _read(f"{file}_{suffix}", [calories, "WTDRD1"], folder)
    return people.assign(
        obese=1.0 * (bmi >= 30),
        energy=diet[calories] / 1000,
        WTDRD1=diet["WTDRD1"],
        female=people["RIAGENDR"] - 1,
        age=people["RIDAGEYR"] / 10,
    )


def _complete(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    whole = [name for name in ("obese", "female", "smoker", "SDMVSTRA", "SDMVPSU") if name in names]
    return frame[names].dropna().astype(dict.fromkeys(whole, int)).reset_index(drop=True)


def _read(name: str, columns: list[str], folder: Folder) -> pd.DataFrame:
    folder = folder or os.environ.get("DRTL_NHANES_DIR")
    path = _find(name, Path(folder).expanduser()) if folder else _download(name)
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} cannot be read ({error}). Fetch it again from {_address(name)}.") from error
    table = _parse(name, content, str(path))
    if not {"SEQN", *columns} <= set(table.columns):
        raise DataError(f"{path} is not NHANES's {name}. Fetch it again from {_address(name)}.")
    return table.set_index("SEQN")[columns]


def _parse(name: str, content: bytes, origin: str) -> pd.DataFrame:
    table = read_xport(content, origin)
    if len(table) < _ROWS[name]:
        raise DataError(f"{origin} is cut off at {len(table):,} of {_ROWS[name]:,} rows. Fetch it again.")
    return table


def _address(name: str) -> str:
    return _URL.format(year=_YEARS[name[-1]], name=name)


def _find(name: str, folder: Path) -> Path:
    for path in sorted(folder.glob("*")):
        if path.name.lower() in (f"{name.lower()}.xpt", f"{name.lower()}.xpt.gz"):
            return path
    raise DataError(f"{folder} has no {name}.xpt or {name}.xpt.gz. Download it from {_address(name)}.")


def _download(name: str) -> Path:
    import pooch

    def checked(url: str, output: str, cache: Any) -> None:
        # pooch moves the file into the cache only if this returns.
        pooch.HTTPDownloader(timeout=60)(url, output, cache)
        _parse(name, Path(output).read_bytes(), f"The download from {url}")

    try:
        return Path(pooch.retrieve(_address(name), None, f"{name}.xpt", cache_folder() / "nhanes", downloader=checked))
    except OSError as error:
        raise DataError(
            f"{_address(name)} could not be downloaded ({type(error).__name__}). Try again, or fetch the files "
            "by hand and name their folder in DRTL_NHANES_DIR."
        ) from error
