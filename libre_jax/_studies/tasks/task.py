"""A task is one setting of an algorithm on one set of problems."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from libre_jax._presets import default_algorithm
from libre_jax._studies.tasks import named, plugins, suites
from libre_jax._studies.tasks.peers import PEERS

DEFAULT, VALUES = "default", "values"
RUN_OPTIONS = "batch", "autodiff"
"""They go to `minimize` and to `sweep`, and not to the preset."""


class Row(NamedTuple):
    """One run's results, which count feasible trials only.

    `curve` is JSON: pairs of a number of trials and the hypervolume then. The last five are None in
    the rows of formats 1 and 2, whose `curve` may instead hold the best value, or the targets
    reached on a scale of 51. `course` pairs each record's trial with its value, and `targets` are a
    problem's own; both are little-endian float64.
    """

    problem: int
    dimension: int
    solved: bool
    trials: int
    first_hit: int
    iterations: int | None
    value: float | None = None
    front: int | None = None
    hypervolume: float | None = None
    uniformity: float | None = None
    curve: str | None = None
    violation: float | None = None
    course: bytes | None = None
    minimum: float | None = None
    targets: bytes | None = None
    properties: str | None = None
    nans: int | None = None


class TaskResult(NamedTuple):
    rows: list[Row]
    error: str | None
    seconds: float
    environment: dict[str, Any]


@dataclass(frozen=True)
class Task:
    """One setting on one set of problems, with its plug-ins' source, so workers need no files."""

    suite: dict[str, Any]
    algorithm: str
    options: dict[str, Any]
    stop: str
    max_evals: int
    per_variable: bool
    """Whether `max_evals` is for each variable."""
    traced: bool | str
    """True for targets or hypervolumes, `VALUES` for profiles. It is a part of released keys."""
    sources: dict[str, bytes] = field(repr=False)
    commit: str | None
    is_solver: bool = False
    """The algorithm is a user's function that does the whole search."""
    problem_sources: dict[str, bytes] = field(default_factory=dict, repr=False)

    @cached_property
    def description(self) -> dict[str, Any]:
        def digests(sources: dict[str, bytes]) -> dict[str, str]:
            return {path: hashlib.sha256(source).hexdigest() for path, source in sources.items()}

        names = "suite", "algorithm", "options", "stop", "max_evals", "per_variable", "traced"
        # These two are left out when empty, so that keys in older databases stay valid.
        more = {"is_solver": self.is_solver, "problem_sources": digests(self.problem_sources)}
        described = {name: getattr(self, name) for name in names}
        # Earlier releases read all of a problem's keys in lower case.
        if len(suite := {named.as_key(k): v for k, v in self.suite.items()}) == len(self.suite):
            described["suite"] = suite
        return described | {"sources": digests(self.sources)} | {k: v for k, v in more.items() if v}

    @cached_property
    def key(self) -> str:
        """Results are stored under it, so it must stay the same in every release."""
        return key_of(self.description)

    @property
    def all_sources(self) -> dict[str, bytes]:
        return self.sources | self.problem_sources

    @property
    def is_rival(self) -> bool:
        return self.is_solver or self.algorithm in PEERS

    @property
    def runs_on_host(self) -> bool:
        """Whether it evaluates one point at a time, even of problems that JAX can trace."""
        return self.is_rival or "batch" in self.options

    def built(self, objectives: int = 1) -> Any:
        """The algorithm, or the user's solver."""
        if self.is_solver:
            return _loader(self.sources)(self.algorithm)
        options = {key: value for key, value in self.options.items() if key not in RUN_OPTIONS}
        if self.algorithm == DEFAULT:
            return named.call_with(lambda: default_algorithm(objectives), DEFAULT, options)
        return named.build_algorithm(self.algorithm, options, _loader(self.sources))

    def problems(self, **changes: Any) -> Any:
        load = _loader(self.problem_sources)
        return suites.build_problems(self.suite | changes, load, self.runs_on_host)


def key_of(description: dict[str, Any]) -> str:
    text = json.dumps(description, sort_keys=True)
    plain = json.loads(
        text, parse_float=lambda word: int(x) if (x := float(word)).is_integer() else x
    )
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:20]


def _loader(sources: dict[str, bytes]) -> named.Loader:
    return lambda reference: plugins.load(reference, sources[plugins.split(reference)[0]])
