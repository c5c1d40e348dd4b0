"""`libre-jax check`."""

from typing import Annotated

import typer


def check(plugin: Annotated[str, typer.Argument(help="The strategy, as path.py:Name.")]) -> None:
    """Say what a plug-in strategy gets wrong."""
    from libre_jax import strategies
    from libre_jax._studies.tasks import plugins

    found = plugins.load(plugin)
    faults = strategies.check(found() if isinstance(found, type) else found)
    print("\n".join(f"- {fault}" for fault in faults) or f"No fault was found in {plugin}.")
    raise typer.Exit(bool(faults))
