"""The command line: parse, call, print. Each command is the `run` function of one module.

A command imports what is slow to import inside `run`, so that the others start quickly.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from hcvopt.cli.printing import notice
from hcvopt.errors import ModelWarning, ProblemError, SolveError

_COMMANDS = (
    "list",
    "show",
    "new",
    "simulate",
    "solve",
    "crosscheck",
    "analyze",
    "icer",
    "reproduce",
    "report",
    "explain",
)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one command. The exit status is 0 if done, 1 if it failed and 2 for bad input."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = _show_warning
            _application()(args=arguments, prog_name="hcvopt")
    except ProblemError as error:
        _stop(f"error: {error}", 2)
    except SolveError as error:
        _stop(f"failed: {error}", 1)
    except MemoryError:
        _stop("failed: out of memory.", 1)
    except KeyboardInterrupt:
        _stop("interrupted", 130)
    except Exception as error:
        if os.environ.get("HCVOPT_DEBUG"):
            raise
        _stop(
            f"failed: a fault in hcvopt itself: {type(error).__name__}: {error}\n"
            "Please report it. HCVOPT_DEBUG=1 shows where it arose.",
            1,
        )
    sys.exit(0)


def _application() -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_root)
    for name in _COMMANDS:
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
