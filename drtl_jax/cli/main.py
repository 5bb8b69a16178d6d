"""Runs a command, and turns errors and warnings into short messages."""

import gc
import sys
import warnings
from collections.abc import Sequence

from drtl_jax.cache import enable_compilation_cache
from drtl_jax.cli.parser import build_parser
from drtl_jax.errors import DrtlError, DrtlWarning


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        if argv is None:
            # Imports and tracing make many objects and little garbage; collecting less saves a fifth of a short run.
            gc.set_threshold(200_000)
        from drtl_jax.cli import commands  # imports JAX, which --help should not wait for

        _use_cache()
        with warnings.catch_warnings():
            warnings.simplefilter("always", DrtlWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            getattr(commands, arguments.command)(arguments)
    except (DrtlError, OSError) as error:
        print(f"drtl: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("drtl: interrupted", file=sys.stderr)
        return 130
    finally:
        if argv is None:
            gc.freeze()  # spares the interpreter a last collection on its way out
    return 0


def _use_cache() -> None:
    try:
        enable_compilation_cache()
    except (DrtlError, OSError) as error:
        print(f"warning: running without the compilation cache: {error}", file=sys.stderr)
