"""The families of problems that an experiment can name."""

from collections.abc import Callable, Mapping
from typing import Any

from libre_jax import problems
from libre_jax._studies.tasks import plugins
from libre_jax._studies.tasks.families import applied, bbob, constrained, fronts, nist, own
from libre_jax._studies.tasks.families.printing import printed
from libre_jax._studies.tasks.named import Loader, call_with
from libre_jax.problems._bbob import group_of
from libre_jax.problems._directgolib.library import dimensions

OWN, DIGITS, LIBRARY = "own", "digits", "directgolib"
SELECTING = "names", "instances", "properties"
"""In a table of the library, a list under these keys makes one set, which compiles once."""
OPTIONS = {
    "gkls": ("class", "numbers", "kind", "dimension", "distance", "radius", "minima", "delta"),
    "gkls_pairs": ("class", "numbers", "kind"),
    "classic": ("name", "dimension", "numbers"),
    "bbob": ("function", "dimension", "numbers"),
    LIBRARY: ("dimension", "study", *SELECTING),
    "mixint": ("function", "dimension", "numbers"),
    "cec2006": ("number", "numbers"),
    "design": ("name", "numbers"),
    "nist": ("name", "numbers"),
    "applied": ("name", "numbers"),
    "zdt": ("number", "dimension"),
    "dtlz": ("number", "dimension", "objectives"),
    "pe1": (),
    "pe2": (),
    "pymoo": ("name", "dimension", "objectives"),
}
_WITH_FRONTS = "gkls_pairs", "zdt", "dtlz", "pe1", "pe2", "pymoo"
_UNTRACED: dict[str, Callable[..., Any]] = {
    "bbob": bbob.bbob,
    "mixint": bbob.mixint,
    "cec2006": constrained.cec2006,
    "design": constrained.design,
    "nist": nist.nist,
    "applied": applied.applied,
    "pymoo": fronts.pymoo,
}


def build_problems(
    suite: Mapping[str, Any], load: Loader = plugins.load, on_host: bool = False
) -> Any:
    """A `ProblemSet`, or a list of problems that JAX can't trace or needn't, `on_host`."""
    # A user's function with a parameter of this name gets it, as it does any other key.
    if DIGITS in suite and not (suite["family"] == OWN and own.takes(suite["name"], DIGITS, load)):
        exact = {key: value for key, value in suite.items() if key != DIGITS}
        return printed(build_problems(exact, load, on_host=True), suite[DIGITS])
    family, options = suite["family"], {key: suite[key] for key in suite if key != "family"}
    if family == OWN:
        return own.own(options, load)
    if family == "bbob" and not on_host:
        return call_with(bbob.traced, family, options)
    if "class" in options:
        options["class_number"] = options.pop("class")
    if "kind" in options:
        options["kind"] = str(options["kind"]).upper()
    return call_with(_UNTRACED.get(family) or getattr(problems, family), family, options)


def members(suite: dict[str, Any]) -> list[dict[str, Any]]:
    """The suites that `suite` stands for: itself, a study's dimensions, or a half of `applied`."""
    if suite["family"] == LIBRARY and "study" in suite and "dimension" not in suite:
        return [suite | {"dimension": each} for each in dimensions(suite["study"])]
    half = applied.HALVES.get(str(suite.get("name"))) if suite["family"] == "applied" else None
    return [suite | {"name": name} for name in half] if half else [suite]


def has_front(suite: Mapping[str, Any]) -> bool:
    return suite["family"] in _WITH_FRONTS or "reference" in suite


def numbers_in(suite: Mapping[str, Any], count: int = 1) -> list[int]:
    """`count` is how many problems there are, where only building them tells."""
    count = 100 if suite["family"].startswith("gkls") else count
    return suite.get("numbers") or list(range(1, 1 + count))


def properties_in(suite: Mapping[str, Any]) -> tuple[str, ...]:
    """Those of all its problems, where these don't come as a set that knows them."""
    return (group_of(suite["function"]),) if suite["family"] in ("bbob", "mixint") else ()


def label_of(suite: Mapping[str, Any]) -> str:
    unshown = "numbers", "bounds", "minimum", "reference"
    rest = {key: value for key, value in suite.items() if key not in unshown}
    name = {"cec2006": "g"}.get(family := rest.pop("family"), family.upper())
    if family == LIBRARY:
        name = str(rest.pop("study", "")).upper() or "DIRECTGOLib"
        rest |= {key: " ".join(map(str, rest[key])) for key in SELECTING if key in rest}
    name = f"{str(rest.pop('name', name)).rpartition(':')[2]}{rest.pop('number', '')}"
    name = str(rest.pop("label", name))
    name += (
        f" class {rest.pop('class')}"
        if "class" in rest
        else f" f{rest.pop('function')}"
        if "function" in rest
        else ""
    )
    return ", ".join([name, *(f"{key}={value}" for key, value in rest.items())])
