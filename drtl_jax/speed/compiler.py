"""Compiles a function for the shapes of its arguments, quickly or with full optimisation, and keeps the program."""

import contextlib
import enum
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from drtl_jax.speed import disk, notice, parallel


class Effort(enum.Enum):
    """What a CPU's compiler spends. Each step up takes about twice as long, for code that runs a few times faster."""

    LEAST = 0
    VECTORISED = 1
    OPTIMISED = 2
    OPTIMISED_FOR_ONE_CORE = 3  # the same, for work so short that waking another core would only delay it


_OPTIONS: dict[str, Any] = {
    # XLA's library is quick at our matrix products, and slow at our sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_CONCURRENCY_OPTIMIZED",  # lets the two samples take a core each
    # With these emitters, XLA silently miscomputes each row's influence on one point of a survival curve.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,  # bits, where the processor has them
    # The first would undo `tree.stored` before loops are fused. The second would make two loops of each long sum,
    # and ours are over one block of rows at most.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
}
_QUICK_OPTIONS = {"xla_llvm_disable_expensive_passes": True}
_ON_ONE_CORE = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": _OPTIONS["xla_disable_hlo_passes"] + ",cpu-parallel-task-assigner",
}
_CODE_GENERATORS = 4  # that may work on one program at once
OPTIMISING_SECONDS = 2.5  # roughly what a program takes to compile with full optimisation
# A CPU program takes 150 to 300 memory maps. Linux allows a process 65,530, and XLA aborts when they run out.
_MOST_PROGRAMS = 128

_programs: OrderedDict[tuple[Hashable, Effort], Future[Any]] = OrderedDict()  # the least recently used first
_spent: dict[Hashable, float] = {}
_lock = threading.RLock()
_background = ThreadPoolExecutor(thread_name_prefix="drtl-compile")


class Call(NamedTuple):
    """A function and its arguments, taken apart into arrays and everything else."""

    leaves: list[Any]
    structure: Any
    shapes: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Call":
        leaves, structure = jax.tree.flatten(Partial(function, *arguments))
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return cls(leaves, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @property
    def key(self) -> Hashable:
        return self.structure, self.shapes, trace_context()


def trace_context() -> tuple[Any, ...]:
    """Every setting by which JAX itself keys a program, as it will be when one of ours is traced on this thread."""
    internals = parallel.JAX_INTERNALS
    with parallel.compiled_in_float64():
        if not hasattr(internals, "trace_context"):  # then all options stand in, which is slower but as safe
            return tuple((name, repr(value)) for name, value in sorted(jax.config.values.items()))
        mesh = getattr(internals, "device_context", None)  # the context has a mesh's shape, but not its devices
        return *internals.trace_context(), getattr(mesh, "value", None)


def repays_optimising(key: Hashable, seconds: float, counts: bool = True) -> bool:
    """Whether the time lost to quick code on this work, `seconds` of it now, has come to the cost of optimising.

    The seconds are estimated and not measured, so that a script takes the same course each time that it runs.
    """
    spent = _spent.get(key, 0.0)
    if counts and spent < OPTIMISING_SECONDS:
        if len(_spent) > 400 * _MOST_PROGRAMS:
            _spent.clear()
        _spent[key] = spent + seconds
    return spent + seconds >= OPTIMISING_SECONDS


def effort_for(call: Call, seconds: float, counts: bool = True) -> Effort:
    """For a program with loops over the rows, that would lose so many `seconds` to quick code."""
    return Effort.OPTIMISED if repays_optimising(call.key, seconds, counts) else Effort.VECTORISED


def run(call: Call, effort: Effort = Effort.LEAST) -> Any:
    """The function's result, on the device."""
    with parallel.compiled_in_float64():
        return program_for(call, effort)(*call.leaves)


def program_for(call: Call, effort: Effort = Effort.LEAST) -> Any:
    program = _wait_for(start(call, effort), call, effort)
    if program is None:
        # The entry on disk was of no use. Only this thread has the whole context of the key, so it does the tracing.
        program = _wait_for(_begin(call, effort, may_load=False), call, effort)
    return program


def _wait_for(future: Future[Any], call: Call, effort: Effort) -> Any:
    if not future.done():
        with notice.compiling():
            future.exception()
    if future.exception() or future.result() is None:
        key = call.key, effort
        with _lock:
            if _programs.get(key) is future:  # another thread may have begun again
                del _programs[key]
    return future.result()


def start(call: Call, effort: Effort = Effort.LEAST) -> Future[Any]:
    """Begin to load or compile. Tracing holds Python's lock and happens here; the rest goes on in the background."""
    key = call.key, effort
    if (known := _programs.get(key)) is not None:
        with contextlib.suppress(KeyError):  # another thread has just dropped it
            _programs.move_to_end(key)
        return known
    return _begin(call, effort, may_load=True)


def _begin(call: Call, effort: Effort, may_load: bool) -> Future[Any]:
    key = call.key, effort
    with _lock, notice.compiling(), parallel.compiled_in_float64():
        if may_load and key in _programs:  # another thread was first
            return _programs[key]
        if len(_programs) >= _MOST_PROGRAMS:
            _programs.popitem(last=False)
        future = _load_or_compile(call, effort, may_load)
        _programs[key] = future
        return future


def _load_or_compile(call: Call, effort: Effort, may_load: bool) -> Future[Any]:
    """The program to come. It is None if an entry on disk turns out to be unusable."""
    device = parallel.devices()[0]
    options = _options(effort) if device.platform == "cpu" else {}
    entry = disk.entry_for(call.structure, trace_context(), device, call.shapes, options)
    settings = parallel.Settings.of_this_thread()
    if may_load and entry and disk.holds(entry):
        return _background.submit(settings.run, disk.load, entry, device)
    return _background.submit(settings.run, _compile, _lower(call), options, entry)


def _options(effort: Effort) -> dict[str, Any]:
    if effort is Effort.OPTIMISED:
        return _OPTIONS
    if effort is Effort.OPTIMISED_FOR_ONE_CORE:
        return _OPTIONS | _ON_ONE_CORE
    parts = 1 if effort is Effort.LEAST else _CODE_GENERATORS
    level = {"xla_backend_optimization_level": effort.value, "xla_cpu_parallel_codegen_split_count": parts}
    return _OPTIONS | _QUICK_OPTIONS | level


def _lower(call: Call) -> Any:
    def program(*leaves: Any) -> Any:
        return jax.tree.unflatten(call.structure, leaves)()

    # Writing each operation's traceback into the program takes a fifth of the time, and only a debugger reads them.
    limit = getattr(parallel.JAX_INTERNALS, "traceback_in_locations_limit", contextlib.nullcontext)
    with limit(0), parallel.without_collections():
        return jax.jit(program).lower(*(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in call.shapes))


def _compile(lowered: Any, options: dict[str, Any], entry: Path | None) -> Any:
    try:
        program, is_new = disk.compiled(lowered, options)
    except jax.errors.JaxRuntimeError as error:
        # XLA refuses, by name and before any work, an option that its version lacks.
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known, entry)
    if entry and is_new:
        disk.store(entry, program)
    return program
