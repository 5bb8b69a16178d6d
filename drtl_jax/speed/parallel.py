"""Batches of work on an executor, under the caller's JAX settings, with a progress bar and a prompt Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import gc
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeVar

import jax

from drtl_jax.errors import DataError
from drtl_jax.speed import notice

T = TypeVar("T")
PROGRESS_DELAY = 2.0  # seconds
_MOST_THREADS = 4
JAX_INTERNALS: Any = sys.modules.get("jax._src.config")  # it is private, so any part of it may be absent
_PUBLIC_OPTIONS = ("jax_default_matmul_precision", "jax_numpy_rank_promotion", "jax_threefry_partitionable")
_THIS_PROCESS = secrets.token_hex(8)  # a process id may recur on another machine


@contextlib.contextmanager
def compiled_in_float64() -> Iterator[None]:
    """The two settings that our programs need, whatever the caller's are."""
    if jax.config.jax_enable_x64 and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        yield
        return
    with jax.enable_x64(True), jax.disable_jit(False):
        yield


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """For tracing and drawing, whose many short-lived objects would set Python's collector searching the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def devices() -> list[Any]:
    """Those that this thread may use: what `jax.default_device` names, or else all. A fit runs on the first."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


class Settings(NamedTuple):
    """A thread's JAX settings, on their way to a thread or process that works for it and would not inherit them."""

    options: dict[str, Any]
    platform: str | None  # of the default device, if one is set
    device_id: int | None  # None for all of that platform's
    process: str

    @classmethod
    def of_this_thread(cls) -> "Settings":
        options = {name: switch.value for name, switch in _switches().items()}
        chosen = jax.default_device.value
        if chosen is None or isinstance(chosen, str):
            return cls(options, chosen, None, _THIS_PROCESS)
        return cls(options, chosen.platform, chosen.id, _THIS_PROCESS)

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """`work(*arguments)` under these settings. Another process keeps to its own devices."""
        with contextlib.ExitStack() as stack:
            for name, switch in _switches().items():
                if name in self.options and switch.value != self.options[name]:
                    stack.enter_context(switch(self.options[name]))
            if self.platform is not None and self.process == _THIS_PROCESS:
                stack.enter_context(jax.default_device(self._default_device()))
            stack.enter_context(compiled_in_float64())
            return work(*arguments)

    def _default_device(self) -> Any:
        if self.device_id is None:
            return self.platform
        return next(device for device in jax.devices(self.platform) if device.id == self.device_id)


@functools.cache
def _switches() -> dict[str, Any]:
    """The context manager of each option that affects a trace, but for the device."""
    try:
        states = JAX_INTERNALS.config_states
        names = set(JAX_INTERNALS.trace_context_names()) - {"jax_default_device"}
    except (AttributeError, NotImplementedError):
        return {name: getattr(jax, name.removeprefix("jax_")) for name in _PUBLIC_OPTIONS}
    return {name: switch for name, switch in states.items() if name in names}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """For work that runs side by side."""
    return min(cores(), _MOST_THREADS)


def split(indices: range, size: int) -> list[range]:
    return [indices[first : first + size] for first in range(0, len(indices), size)]


def progress_bar(total: int, unit: str, progress: bool | None) -> Any:
    from tqdm import tqdm

    shown = notice.someone_is_watching() if progress is None else progress
    return tqdm(total=total, unit=f" {unit}", delay=PROGRESS_DELAY, leave=False, disable=not shown)


def gather(
    executor: Executor, work: Callable[..., T], batches: Sequence[range], done: Callable[[int], Any], *first: Any
) -> list[T]:
    """`work(*first, batch)` for each batch, in order. An error or an interrupt cancels what has not started."""
    futures = {}
    settings = Settings.of_this_thread()
    try:
        for batch in batches:
            arguments: list[Any] = [*first, batch]
            futures[executor.submit(_on_worker, settings, work, *arguments)] = batch
        pending = set(futures)
        while pending:
            # Without a timeout, some systems deliver no Ctrl-C during the wait.
            finished, pending = concurrent.futures.wait(pending, 0.2, concurrent.futures.FIRST_COMPLETED)
            for future in finished:
                future.result()
                done(len(futures[future]))
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def on_threads(work: Callable[[Any], T], items: Any) -> list[T]:
    """`work(item)` for each item, in order. It is for compiled work, which does not hold Python's lock."""

    if len(items) == 1:
        return [Settings.of_this_thread().run(work, items[0])]

    def one(batch: range) -> T:
        return work(items[batch.start])

    with concurrent.futures.ThreadPoolExecutor(threads()) as pool:
        return gather(pool, one, split(range(len(items)), 1), lambda count: None)


class Workers:
    """The user's executor, or Dask client."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        if not isinstance(self._executor, Executor):
            raise DataError(f"executor= must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
        context = getattr(self._executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise DataError(
                "A process forked after JAX has started can hang. Make the pool with "
                "mp_context=multiprocessing.get_context('spawn')."
            )

    def ask(self, question: Callable[[], T]) -> T:
        answer: T = self._executor.submit(Settings.of_this_thread().run, question).result()
        return answer

    def map(
        self, work: Callable[[Any, range], T], payload: Any, batches: Sequence[range], done: Callable[[int], Any]
    ) -> list[T]:
        """`work(payload, batch)` for each batch, in order."""
        import cloudpickle  # unlike pickle, it carries lambdas and a notebook's functions

        packed = cloudpickle.dumps(payload)
        if client := getattr(self._executor, "_client", None):
            # Dask sends a task's result once to each worker. Unlike scattered data, it outlives any worker.
            packed = client.submit(bytes, packed, pure=False)
        return gather(self._executor, _with_payload, batches, done, work, packed)


def _on_worker(settings: Settings, work: Callable[..., T], *arguments: Any) -> T:
    """A function and not a method, because Dask's dashboard names a task after it."""
    return settings.run(work, *arguments)


def _with_payload(work: Callable[[Any, range], T], packed: bytes, batch: range) -> T:
    return work(_unpack(packed), batch)


# Unpacked afresh, a user's function would be a new object, and compile again for every batch.
_unpack = functools.lru_cache(maxsize=1)(pickle.loads)
