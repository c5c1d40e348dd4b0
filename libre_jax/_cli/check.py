"""`libre-jax check`."""

from typing import Annotated

import typer


def check(
    plugin: Annotated[str, typer.Argument(help="The strategy, as path.py:Name.")],
    partition: Annotated[
        str | None, typer.Option(help="The partition whose notes it reads, as path.py:Name.")
    ] = None,
) -> None:
    """Say what a plug-in strategy gets wrong."""
    from libre_jax import strategies
    from libre_jax._studies.tasks import plugins

    found = (plugins.load(name) for name in (plugin, partition) if name)
    faults = strategies.check(*(each() if isinstance(each, type) else each for each in found))
    print("\n".join(f"- {fault}" for fault in faults) or f"No fault was found in {plugin}.")
    raise typer.Exit(bool(faults))
