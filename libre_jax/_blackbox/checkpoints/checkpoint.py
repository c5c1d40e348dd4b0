"""The settings that a checkpoint stores, and the check that they match the resuming run."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from libre_jax._blackbox.checkpoints import journal
from libre_jax._blackbox.checkpoints.description import (
    PluginError,
    built,
    described,
    described_bounds,
    fingerprint,
    is_same,
    source_digest,
)
from libre_jax._blackbox.checkpoints.journal import CheckpointError, Content, FilePath
from libre_jax._blackbox.driver.run import Run
from libre_jax._blackbox.feasible.region import Region
from libre_jax._engine.algorithm import Algorithm
from libre_jax._host.warn import warn
from libre_jax._plan.job import Options
from libre_jax._plan.resolve import Requested

_IDENTITY = {
    "bounds": "other bounds",
    "variables": "other variables",
    "linear": "other linear constraints",
    "nonlinear": "another number of nonlinear constraints",
    "symmetric": "another setting of symmetric",
    "args": "other args",
    "algorithm": "another algorithm",
    "front": "another number of objectives",
    "normalize": "another setting of normalize",
}
_SWITCHES = "lines", "evolution", "front_steps"


class Checkpoint:
    """The file, if any, that `minimize` resumes from and appends to."""

    def __init__(self, path: FilePath | None) -> None:
        self._path = path
        self._content: Content | None = None
        if path is not None and Path(path).exists():
            journal.refuse_if_in_use(path)
            self._content = journal.read(path)

    def completed(self, region: Region, options: Options) -> Options:
        """The options, with those left out taken from the file, so the run goes on as it began."""
        if self._path is None or self._content is None:
            return options
        stored = self._content[0]
        if options.algorithm is not None:
            options = options._replace(algorithm=as_stored(options.algorithm, stored))
        elif len(stored["bounds"]) == len(region.lower):
            options = options._replace(algorithm=algorithm_in(self._path, stored))
        if stored["bounds"] != _ends(region):
            return options
        kept: dict[str, Any] = {name: stored.get(name) for name in ("batch", "minima")}
        kept["tolerance"] = stored.get("feasibility_tol")
        if stored.get("x0") and stored.get("variables") == _variables(region):
            kept["x0"] = region.space.points(np.array(stored["x0"]))
        return options._replace(**{k: v for k, v in kept.items() if getattr(options, k) is None})

    @contextmanager
    def keeping(self, run: Run, fun: Any, args: tuple[Any, ...], known: Any) -> Iterator[None]:
        digest = None if self._path is None else fingerprint(args)
        source = None if self._path is None else source_digest(fun)
        if self._path is not None and self._content is not None:
            resume(run, digest, self._path, self._content)
            first_source = self._content[0].get("source") if self._content[1] else None
            if first_source and source and first_source != source:
                warn(
                    f"The objective's code has changed since {self._path} was begun, and the "
                    "values in that file are used as they are. If they no longer hold, delete it.",
                    UserWarning,
                )
            source = first_source or source
        if known is not None:
            run.add_known(*known)
        if self._path is None:
            yield
            return
        journal.write(self._path, settings_of(run, digest) | {"source": source}, run.log.records())
        run.log.appender = journal.Appender(self._path)
        try:
            yield
        finally:
            run.log.appender.close()


def settings_of(run: Run, args: str | None) -> dict[str, Any]:
    """A run's settings as JSON data. `args` is the fingerprint of the objective's arguments."""
    region = run.region
    settings = {
        "bounds": _ends(region),
        "linear": region.given_linear,
        "nonlinear": region.given_nonlinear,
        "symmetric": region.symmetric,
        "args": args,
        # The default depends on the number of objectives, which the first value tells.
        "algorithm": run.algorithm
        if run.given or run.front_options.front or run.log.objectives == run.objectives
        else None,
        "front": run.front_options.front,
        "normalize": run.front_options.normalize,
        "max_evals": run.budget,
        "stops": run.stops,
        "feasibility_tol": run.tolerance,
        "x0": run.x0,
        "batch": run.batch or None,
        "minima": run.minima or None,
        "asynchronous": run.is_asynchronous,
    }
    settings = {name: described(value) for name, value in settings.items()}
    return json.loads(json.dumps(settings | {"variables": _variables(region)}))


def _ends(region: Region) -> list[list[float]]:
    return np.column_stack([region.lower, region.upper]).tolist()


def _variables(region: Region) -> Any:
    is_plain = region.space.structure is None and not region.box.kinds
    return [] if is_plain else described_bounds(region.space.variables(region.box))


def as_stored(given: Requested, settings: dict[str, Any]) -> Requested:
    """The given algorithm, with the searches that the stored run didn't have switched off."""
    if (stored := settings["algorithm"]) is None or not isinstance(given, Algorithm):
        return given
    if stored.get("class") != "Algorithm":
        return given
    gained: Any = {
        name: False
        for name in _SWITCHES
        if name not in stored["fields"] or stored["fields"][name] is False
    }
    return replace(given, **gained)


def algorithm_in(path: FilePath, settings: dict[str, Any]) -> Requested | None:
    try:
        return built(settings["algorithm"])
    except PluginError as error:
        raise CheckpointError(
            f"The run in {path} uses the plug-in {error}, which a checkpoint doesn't hold. Pass "
            "the same algorithm again."
        ) from None


def resume(run: Run, args: str | None, path: FilePath, content: Content) -> None:
    stored, records = content
    stored = {"variables": []} | stored
    ours, expected = settings_of(run, args), run.log.objectives
    if args and stored["args"]:
        ours["args"] = args[: len(stored["args"])]
    faults = [
        fault
        for name, fault in _IDENTITY.items()
        if ours[name] != stored[name]
        and (name != "algorithm" or not is_same(ours[name], stored[name]))
        and None not in (stored[name], ours[name])
    ]
    if expected and not faults and any(len(values) > expected for _, values, *_ in records):
        faults.append("several objectives")
    if faults:
        raise CheckpointError(
            f"The checkpoint {path} is from another problem: it has {' and '.join(faults)}. It was "
            "left as it is. Repeat the first call's arguments, or give another path."
        )
    run.restore(records)
