"""Runs a command, and turns errors and warnings into short messages."""

import gc
import importlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from drtl_jax.cli import wording
from drtl_jax.cli.parser import build_parser
from drtl_jax.errors import DrtlError, DrtlWarning, printable, recorded, spelling_with


def main(argv: Sequence[str] | None = None) -> int:
    own_process = argv is None
    argv = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser().parse_args(argv, Namespace(argv=argv))
    if own_process:
        # Imports and tracing make many objects and little garbage, so collecting less shortens a short run.
        gc.set_threshold(200_000)
        os.environ["MPLBACKEND"] = "Agg"
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        _run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("drtl", "interrupted")
        return 130
    except Exception as error:
        if os.environ.get("DRTL_TRACEBACK"):
            raise
        expected = isinstance(error, DrtlError | OSError)
        _say("drtl: error", str(error) if expected else f"unexpected {error!r:.300}. Set DRTL_TRACEBACK=1 for details.")
        return 1
    finally:
        if own_process:
            gc.freeze()  # spares the interpreter a last collection on its way out
    return 0


def _run(arguments: Namespace) -> None:
    from drtl_jax.cli import choices, commands  # these import JAX, which --help should not wait for

    choices.check_flags(arguments)
    with warnings.catch_warnings(), recorded() as given, spelling_with(wording.as_flag):
        warnings.simplefilter("always", DrtlWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", str(message))
        module = importlib.import_module("drtl_jax.cli.exchange") if arguments.command == "exchange" else commands
        getattr(module, arguments.command)(arguments, given)


def _say(kind: str, message: str) -> None:
    print(printable(f"{kind}: {message}"), file=sys.stderr)
