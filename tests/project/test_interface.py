"""The public interface. `data/interface.txt` lists it, and a release may only add to that list.

Run this file to print the list for the code as it is.
"""

import dataclasses
import enum
import importlib
import inspect
import pkgutil
import re

import typer
from paths import ROOT

import libre_jax as lj
from libre_jax._cli import app
from libre_jax._drivers.state import Cells
from libre_jax._engine.labelled import Results
from libre_jax._engine.tables import Course, History, Trace
from libre_jax._web.app import Pages, create_app
from libre_jax.problems._set import Problem

MODULES = ["libre_jax"] + [
    f"libre_jax.{module.name}"
    for module in pkgutil.iter_modules(lj.__path__)
    if module.name[0] != "_"
]
RETURNED = [Cells, History, Problem, Trace, Course, Results]
HANDED_OUT = {
    "Result",
    "State",
    "Status",
    "Cells",
    "History",
    "Trace",
    "Course",
    "Results",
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
WITH_MEMBERS |= {"Partition", "Box", "Simplex", "RankedSelection", "StartRule"}
WITH_MEMBERS |= {"Tightness", "FrontTightness"}
SEQUENCE = {"__add__", "__len__", "__getitem__", "__iter__"}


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
    for name, build in lj.catalogue.items():
        yield from described(f"libre_jax.catalogue[{name!r}]", build)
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


EXPORTS = {
    f"{module}.{name}": thing
    for module in MODULES
    for name in importlib.import_module(module).__all__
    if not inspect.ismodule(thing := getattr(importlib.import_module(module), name))
}


def test_the_reference_has_an_entry_and_an_example_for_every_export():
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    shown = [EXPORTS[name] for name in re.findall(r"^::: (\S+)\n\n```python", text, re.MULTILINE)]
    assert [name for name, thing in EXPORTS.items() if thing not in shown] == []


def test_every_public_name_and_argument_is_documented():
    missing, listed = [], set(interface())
    for name, thing in EXPORTS.items():
        text, module = thing.__doc__ or "", name.rpartition(".")[0]
        for other in re.findall(r"arguments\s+are\s+those\s+of\s+`(\w+)`", text):
            text += EXPORTS[f"{module}.{other}"].__doc__
        own = [
            re.match(r"\w+: (\w+)", line[len(name) + 1 :])
            for line in listed
            if line.startswith(f"{name}(")
        ]
        missing += [
            f"{name}({found[1]})" for found in own if not re.search(rf"\b{found[1]}\b", text)
        ]
        members = {word: getattr(thing, word) for word in vars(thing) if f"{name}.{word}" in listed}
        code = {
            word: each for word, each in members.items() if callable(each) or type(each) is property
        }
        missing += [f"{name}.{word}" for word, each in code.items() if not inspect.getdoc(each)]
        missing += [] if text else [name]
    assert missing == []


if __name__ == "__main__":
    print(*interface(), sep="\n")
