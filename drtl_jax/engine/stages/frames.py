"""What the user passed as data: one frame, a source and a target, or several sources. Each gets its survey design."""

from collections.abc import Mapping
from typing import Any

from drtl_jax.data.columns.frames import as_frame, is_dask
from drtl_jax.data.study import shared_clusters
from drtl_jax.data.study.gathering import Frames, Given
from drtl_jax.data.study.samples import OWN_ROWS
from drtl_jax.data.study.survey import Survey, Units, design_of_persons, read_design
from drtl_jax.engine.features import DesignName
from drtl_jax.errors import DataError, listed
from drtl_jax.options import Options

MOST_SOURCES = 20


def read_frames(source: Any, target: Any, options: Options) -> Frames:
    if target is None:
        if _named(source) is not None:
            raise DataError("Several sources need a target. Pass it after them.")
        if not isinstance(options.survey, Survey | None):
            raise DataError("One frame has one design. Pass a single drtl.Survey as survey=.")
        (data,) = _with_designs({"data": (source, options.survey)}, options.person)
        return Frames({}, data)
    named = each_source(source)
    labels = [f"source '{name}'" for name in named] if len(named) > 1 else ["source"]
    for_sources, for_target = options.surveys
    each = zip(named.values(), _survey_of_each(for_sources, list(named)), strict=True)
    *sources, last = _with_designs(
        dict(zip(labels, each, strict=True)) | {"target": (target, for_target)}, options.person
    )
    return Frames(dict(zip(named, sources, strict=True)), last)


def design_of(source: Any, target: Any) -> DesignName:
    if target is None:
        return "one frame"
    return "several sources" if len(each_source(source)) > 1 else "two samples"


def column_names(source: Any) -> list[Any]:
    """Those of the first source."""
    first, *_ = each_source(source).values()
    return list(first.columns if is_dask(first) else as_frame(first, "source").columns)


def each_source(source: Any) -> dict[str, Any]:
    """The frames by name, whether one was given or several."""
    return _named(source) or {"1": source}


def _named(source: Any) -> dict[str, Any] | None:
    """The frames of a list or a mapping. A mapping of columns is one frame, as ever."""
    if isinstance(source, list | tuple):
        source = dict(enumerate(source, 1))
    elif not (isinstance(source, Mapping) and any(hasattr(part, "columns") for part in source.values())):
        return None
    named = {str(name): frame for name, frame in source.items()}
    if not 1 <= len(source) <= MOST_SOURCES:
        raise DataError(f"There are {len(source):,} sources. Give from 1 to {MOST_SOURCES} data frames.")
    if len(named) < len(source) or OWN_ROWS in named:
        raise DataError(f"Each source needs a name of its own, and not '{OWN_ROWS}'. Rename them.")
    return named


def _survey_of_each(given: Any, names: list[str]) -> list[Survey | None]:
    if isinstance(given, Survey | None):
        return [given] * len(names)
    by_name = {str(name): survey for name, survey in given.items()} if isinstance(given, Mapping) else None
    if len(given) != len(names) or (by_name is not None and set(by_name) != set(names)):
        raise DataError(f"survey= needs a design, or None, for each of the sources {listed(names, MOST_SOURCES)}.")
    return list(given) if by_name is None else [by_name[name] for name in names]


def _with_designs(given: Mapping[str, tuple[Any, Survey | None]], person: str | None) -> list[Given]:
    tables = {sample: as_frame(data, sample) for sample, (data, _) in given.items()}

    def design(sample: str, survey: Survey | None) -> Units | None:
        if person is not None:
            return design_of_persons(survey, tables[sample], sample, person)
        return None if survey is None else read_design(survey, tables[sample], sample)

    designs = {sample: design(sample, survey) for sample, (_, survey) in given.items()}
    return [Given.of(tables[sample], sample, design) for sample, design in shared_clusters.linked(designs).items()]
