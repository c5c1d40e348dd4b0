"""The `libre-jax` command. Each of its parts imports JAX only when it runs."""

import gc
import io
import sys
import warnings

import typer

from libre_jax._cli.check import check
from libre_jax._cli.device import device
from libre_jax._cli.study import report, run, serve
from libre_jax._cli.sweep import sweep

_INTERRUPTED = 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (sweep, device, check, run, report, serve):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _start(context: typer.Context) -> None:
    """Deterministic global optimization in JAX. With no command, sweep GKLS classes 1 to 4."""
    if context.invoked_subcommand is None:
        sweep()


def main() -> None:
    # Tracing makes millions of small objects, and spends much of its time in the collector.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    warnings.formatwarning = lambda message, *where, **line: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal can't show is no reason to lose the table.
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="libre-jax")
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except SystemExit as end:
        if end.code == _INTERRUPTED:
            # An ordinary exit would wait for the programs that are still compiling.
            sys.excepthook = lambda *error: None
            raise KeyboardInterrupt from None
        raise
