"""The command line: parse, call, print. Each command is the `run` function of one module.

A command imports what is slow to import inside `run`, so that the others start quickly.
"""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from threading import Timer
from typing import Annotated, Any, NoReturn

import typer

from hcvopt.cli.printing import notice
from hcvopt.errors import ModelWarning, ProblemError, SolveError

_COMMANDS = (
    "list",
    "show",
    "draw",
    "new",
    "import",
    "simulate",
    "fit",
    "solve",
    "crosscheck",
    "batch",
    "analyze",
    "icer",
    "reproduce",
    "report",
    "explain",
    "bench",
)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one command. The exit status is 0 if done, 1 if it failed and 2 for bad input."""
    # Start-up makes a great many objects that all live on. Collecting among them is wasted.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    arguments = sys.argv[1:] if arguments is None else [*arguments]
    usual_hook, sys.unraisablehook = sys.unraisablehook, _repeat_lost_interrupt
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = _show_warning
            _application(arguments)(args=arguments, prog_name="hcvopt")
    except ProblemError as error:
        _stop(f"error: {error}", 2)
    except SolveError as error:
        _stop(f"failed: {error}", 1)
    except MemoryError:
        _stop("failed: out of memory.", 1)
    except OSError as error:
        _stop(f"failed: {error}", 1)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("HCVOPT_DEBUG"):
            raise
        _stop(
            f"failed: a fault in hcvopt itself: {type(error).__name__}: {error}\n"
            "Please report it. HCVOPT_DEBUG=1 shows where it arose.",
            1,
        )
    finally:
        sys.unraisablehook = usual_hook
    sys.exit(0)


def _repeat_lost_interrupt(lost: Any) -> None:
    """Python drops a Ctrl-C that arrives in a destructor or in one of the compiler's callbacks."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def _application(arguments: Sequence[str]) -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_root)
    for name in set(arguments[:1]).intersection(_COMMANDS) or _COMMANDS:
        application.command(name)(import_module(f"{__name__}.{name}").run)
    return application


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"hcvopt {version('hcvopt')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Optimal control of epidemic models. Start with: hcvopt crosscheck tresna"""


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    notice("warning: " + " ".join(str(message).split()))


def _stop(message: str, status: int) -> NoReturn:
    notice(message)
    sys.exit(status)
