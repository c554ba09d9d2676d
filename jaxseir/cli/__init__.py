"""The `jaxseir` command: a thin front over `jobs`. Nothing here imports JAX until work starts."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from jaxseir.cli import analysis, data, ensemble, inference, paper, scoring, sensitivity, tracking
from jaxseir.cli.cache import keep_compiled_programs
from jaxseir.cli.demo import demo
from jaxseir.cli.doctor import doctor
from jaxseir.cli.models import models
from jaxseir.cli.run import run
from jaxseir.cli.serve import serve
from jaxseir.cli.simulate import simulate
from jaxseir.core.console import spell_what_streams_lack
from jaxseir.core.errors import Error, SolveError
from jaxseir.core.files import protecting_inputs
from jaxseir.core.placement import share_gpus
from jaxseir.core.signals import unwinding_on_termination
from jaxseir.core.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    demo,
    models,
    simulate,
    *ensemble.COMMANDS,
    *analysis.COMMANDS,
    *paper.COMMANDS,
    *data.COMMANDS,
    *inference.COMMANDS,
    *tracking.COMMANDS,
    *scoring.COMMANDS,
    *sensitivity.COMMANDS,
    run,
    serve,
    doctor,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxseir {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate, analyse and fit compartmental epidemic models. Begin with `jaxseir demo`."""
    keep_compiled_programs()
    share_gpus()


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for bad input and 1 for a failed computation, each with one message."""
    # Importing and tracing make many objects that last, which the collector would scan in vain.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    spell_what_streams_lack()
    try:
        with unwinding_on_termination(), protecting_inputs():
            app(arguments, prog_name="jaxseir")
    except (Error, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(1 if isinstance(error, SolveError | MemoryError) else 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
