"""Tells someone who is waiting that the wait is a compilation."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

DELAY = 2.0  # seconds
_PAUSE = 0.5  # compilations closer together than this are one wait


def someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Wait(threading.local):
    began = ended = float("-inf")


_wait = _Wait()
_told_of = float("-inf")  # when the last wait that was announced began


def _tell(began: float) -> None:
    global _told_of
    if _told_of != began:
        _told_of = began
        print("drtl: compiling for this kind of model. Fits like it will not wait.", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    now = time.monotonic()
    if now - _wait.ended > _PAUSE:
        _wait.began = now
    timer = threading.Timer(_wait.began + DELAY - now, _tell, [_wait.began])
    if someone_is_watching():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _wait.ended = time.monotonic()
