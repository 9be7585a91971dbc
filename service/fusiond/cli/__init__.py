"""The command line. A command imports what is heavy only when it runs, so that --help is quick."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from fusiond.errors import InputError, RunError

_COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "replay",
    "record",
    "history",
    "calibrate",
    "export",
    "simulate",
    "design",
    "schema",
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"fusiond {version('fusiond')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Turn several unreliable sensors into one estimate with an honest error bar."""


def _application() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,  # they would print local variables, passwords among them
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_options)
    for name in _COMMANDS:
        app.command(name)(import_module(f"fusiond.cli.{name}").command)
    return app


def main() -> None:
    # The matrices are small: threads only cost time. BLAS reads these when numpy is first imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    atexit.register(gc.freeze)  # collecting every module at the exit is a fifth of a short command's time
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's code page
    try:
        _application()(prog_name="fusiond")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except (RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
