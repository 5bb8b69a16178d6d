"""Finished programs on disk, so that a later process loads them without tracing or compiling.

An entry is machine code, so the folder must be the user's alone. It holds nothing from the data: a program takes
every number as an argument. Whatever goes wrong here costs a compilation, and never a fit.
"""

import contextlib
import enum
import functools
import hashlib
import os
import pickle
import platform
import secrets
import sys
import threading
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from drtl_jax import cache

MOST_BYTES = 200_000_000
_DIGEST = hashlib.sha256().digest_size
# JAX hands its options with these words in their names to the compiler, so they are no part of a trace's context.
_COMPILER_WORDS = ("optimization", "memory_fitting", "compiler")
_COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_this_thread = threading.local()


class _NotOurs(Exception):
    """The program involves a user's function or object, so it is not kept.

    A function may hold their data, and only tracing it tells what it computes. A setting that is an object of theirs
    cannot be told from another in a later process.
    """


def entry_for(structure: Any, context: tuple[Any, ...], device: Any, *details: object) -> Path | None:
    """Where the program for this pytree structure and trace context belongs, or None if it is not to be kept."""
    try:
        folder = cache.programs_folder()
        if folder is None:
            return None
        program = _describe(structure), _describe_setting(context), _describe_setting(device), details
        key = repr((_environment(), _compiler_settings(), program))
    except Exception:  # not ours, no home directory, or our own code cannot be read
        return None
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


def holds(entry: Path) -> bool:
    return os.path.isfile(entry)  # unlike Path's method, it is False in a folder that may not be entered


def load(entry: Path, device: Any) -> Any:
    """The program, or None if there is none that can be used."""
    try:
        if not (cache.is_private(entry.parent) and cache.is_private(entry)):
            return None
        content = entry.read_bytes()
        checksum = content[:_DIGEST]
        payload = content[_DIGEST:]
        if hashlib.sha256(entry.name.encode() + payload).digest() != checksum:
            return None
        code, inputs, outputs = pickle.loads(payload)
        program = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:  # absent, unreadable, or refused by XLA
        return None
    with contextlib.suppress(OSError):
        entry.touch()  # `_trim` removes the least recently used first
    return program


def compiled(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    """The program, and whether it surely is new. One from JAX's own cache would be stored without its machine code."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return lowered.compile(options), True
    _listen()
    _this_thread.missed = False
    return lowered.compile(options), _this_thread.missed


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_misses":
            _this_thread.missed = True

    jax.monitoring.register_event_listener(note)


def store(entry: Path, program: Any) -> None:
    partial = entry.with_suffix(f".{secrets.token_hex(4)}.partial")
    try:
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if cache.is_private(entry.parent):
            payload = pickle.dumps(serialize_executable.serialize(program))
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.write(hashlib.sha256(entry.name.encode() + payload).digest() + payload)
            partial.replace(entry)  # atomic, so that another process sees all of it or none
            _trim(entry.parent)
    except Exception:  # a full or read-only disk, or a backend that cannot serialise
        with contextlib.suppress(OSError):
            partial.unlink()


def _trim(folder: Path) -> None:
    files = []
    for path in (path for path in folder.iterdir() if path.suffix in (".program", ".partial")):
        with contextlib.suppress(FileNotFoundError):  # another process is trimming too
            files.append((path.stat(), path))
    kept = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        kept += status.st_size
        if kept > MOST_BYTES:
            path.unlink(missing_ok=True)


def _describe(value: Any) -> Any:
    """The same in every process, and different for any two structures that compile differently."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe(value.node_data()), [_describe(child) for child in value.children()]
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if value in (tuple, list, dict, type(None), jax.tree_util.Partial):
        return value.__name__
    value = getattr(value, "fun", value)  # how a Partial holds its function
    module = getattr(value, "__module__", "")
    name = getattr(value, "__qualname__", "<an instance>")
    if not module.startswith("drtl_jax.") or "<" in name:
        raise _NotOurs
    return f"{module}.{name}"


def _describe_setting(value: Any) -> Any:
    """The same in every process. An object's repr is not: it may hold an address, or leave out what matters."""
    if value is None or isinstance(value, str | int | float | enum.Enum):
        return value
    if isinstance(value, tuple):
        return [_describe_setting(item) for item in value]
    if isinstance(value, jax.Device):
        return value.platform, value.client.platform_version, value.device_kind, value.id
    kind = type(value)
    is_from_jax = kind.__module__.startswith(("jax.", "jaxlib."))
    if is_from_jax and (getattr(value, "empty", False) or value == kind()):  # no mesh, or no named axes
        return kind.__name__
    raise _NotOurs


def _compiler_settings() -> object:
    options = jax.config.values
    names = sorted(name for name in options if any(word in name for word in _COMPILER_WORDS))
    return [(name, options[name]) for name in names], [os.environ.get(name) for name in _COMPILER_VARIABLES]


@functools.cache
def _environment() -> str:
    """Our code, the libraries' versions and the processor."""
    code = hashlib.sha256()
    for path in sorted(Path(cache.__file__).parent.rglob("*.py")):
        code.update(path.read_bytes())
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    return repr((code.hexdigest(), versions, platform.machine(), _processor()))


def _processor() -> object:
    """Its instruction sets, where the system tells. Elsewhere, a cache serves only the machine that wrote it."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = file.read(16_384).split("\n\n")[0].splitlines()
        if found := [line for line in first_core if line.startswith(("model name", "flags", "Features", "CPU part"))]:
            return found
    return platform.processor(), platform.node()
