"""The public interface. `data/interface.txt` lists it, and a release may only add to that list.

Run this file to print the list for the code as it is.
"""

import dataclasses
import enum
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import typer

import libre_jax as lj
from libre_jax._cli import app
from libre_jax._drivers.state import Cells
from libre_jax._engine.result import History
from libre_jax._web.app import Pages, create_app
from libre_jax.problems._set import Problem

ROOT = Path(__file__).parent.parent
MODULES = ["libre_jax"] + [
    f"libre_jax.{module.name}"
    for module in pkgutil.iter_modules(lj.__path__)
    if module.name[0] != "_"
]
RETURNED = [Cells, History, Problem]
HANDED_OUT = {
    "Result",
    "State",
    "Status",
    "Cells",
    "History",
    "Problem",
    "Cell",
    "Context",
    "Candidates",
    "Sample",
    "Entry",
    "Fit",
}
"""Users read these and never build them."""
WITH_MEMBERS = HANDED_OUT | {"Optimizer", "Bound", "Estimate", "NeighbourEstimate", "Selection"}
WITH_MEMBERS |= {"LocalSearch", "Iterate", "Round", "Outcome"}
WITH_MEMBERS |= {"Partition", "Box", "Simplex", "RankedSelection"}
SEQUENCE = {"__len__", "__getitem__", "__iter__"}


def arguments(name, function):
    """A line for each, so that a new one changes no old line."""
    for place, (word, argument) in enumerate(inspect.signature(function).parameters.items()):
        plain = isinstance(argument.default, int | float | str | tuple | None)
        default = "" if argument.default is argument.empty else "=..."
        default = f"={argument.default!r}" if plain else default
        where = "keyword" if argument.kind >= argument.KEYWORD_ONLY else place
        if not word.startswith("_"):
            yield f"{name}({where}: {word}{default})"


def members(name, kind):
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for word in dict.fromkeys([*fields, *vars(kind)]):
        if word[0] != "_" or word == "__call__":
            member = getattr(kind, word, None)
            yield f"{name}.{word}" + (f" = {member:d}" if isinstance(member, enum.Enum) else "")
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield from arguments(f"{name}.{word}", member)


def described(name, thing):
    yield name
    short = name.rpartition(".")[2]
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    if callable(thing) and not is_error and short not in {*HANDED_OUT, "Algorithm", "Plan"}:
        yield from arguments(name, thing)
    if short in WITH_MEMBERS:
        yield from members(name, thing)


def interface():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for kind in RETURNED:
        yield from described(kind.__name__, kind)
    yield "libre_jax.__version__"
    yield from (f"libre_jax.Plan.{field.name}" for field in dataclasses.fields(lj.Plan))
    yield from ("libre_jax.Plan.searches", *arguments("libre_jax.Plan.changed", lj.Plan.changed))
    problems = lj.problems.classic("branin")
    yield from (f"libre_jax.ProblemSet.{name}" for name in vars(problems) if name[0] != "_")
    yield from (f"libre_jax.ProblemSet.{n}" for n in vars(lj.ProblemSet) if n in SEQUENCE)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"libre-jax {name} {word}" for option in command.params for word in option.opts)
    for rule in create_app(Pages(None), "token").url_map.iter_rules():
        yield from (f"{method} {rule}" for method in sorted(rule.methods & {"GET", "POST"}))


def test_the_interface_is_the_listed_one():
    listed, found = (
        set((ROOT / "tests/data/interface.txt").read_text().splitlines()),
        set(interface()),
    )
    assert listed - found == set(), "Programs rely on these. Bring them back."
    assert found - listed == set(), "These must then be kept for good. List them, or hide them."


def test_the_reference_names_every_export():
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text()))
    exported = {name for module in MODULES for name in importlib.import_module(module).__all__}
    assert exported - words == set()


if __name__ == "__main__":
    print(*interface(), sep="\n")
