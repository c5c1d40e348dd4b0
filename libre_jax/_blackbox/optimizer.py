"""Ask for points and tell their values."""

from itertools import islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from libre_jax._blackbox.checkpoints import checkpoint, journal
from libre_jax._blackbox.checkpoints.description import PluginError, built, built_bounds
from libre_jax._blackbox.checkpoints.journal import FilePath
from libre_jax._blackbox.driver.asynchronous import AsynchronousRun, new_run
from libre_jax._blackbox.driver.run import FrontOptions
from libre_jax._blackbox.evaluations.evaluated import Evaluation, as_evaluation, one_for_each
from libre_jax._blackbox.feasible.region import Region
from libre_jax._blackbox.result import result_of
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.plan import Plan
from libre_jax._engine.status import Status
from libre_jax._host.warn import warn
from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.checks import whole_number
from libre_jax._plan.job import Options, Stops
from libre_jax._plan.support import NEEDS_RESIDUALS

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_FARTHEST_MOVE, _SURE_MOVE = 0.05, 1e-5
"""As shares of a range: the longest move that may be rounding, and one that always counts as it."""


class Optimizer:
    """A run whose evaluations happen elsewhere: `ask` for points, and `tell` their values.

    For a point, tell a value, an `Outcome`, or several values to get a Pareto front. The arguments
    are those of `minimize` that don't concern calling the objective, and `normalize` is that of
    `minimize_pareto`.
    """

    def __init__(
        self,
        bounds: Any,
        algorithm: Algorithm | Plan | None = None,
        max_evals: int | None = None,
        *,
        stop: Stops = None,
        constraints: Any = None,
        symmetric: bool = False,
        normalize: bool = True,
        feasibility_tol: float | None = None,
        integrality: Any = None,
        x0: Any = None,
        known: tuple[Any, Any] | None = None,
        batch: int | None = None,
        minima: int | None = None,
        asynchronous: bool = False,
    ) -> None:
        front_options = FrontOptions(front=None, normalize=bool(normalize))
        options = Options(algorithm, max_evals, stop, feasibility_tol, x0, minima)
        options = options._replace(batch=batch, asynchronous=asynchronous)
        self._run = new_run(
            Region(bounds, constraints, symmetric, integrality), front_options, options
        )
        self._args: str | None = None
        if known is not None:
            self.add_known(*known)

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that `ask` has no more points."""
        self._run.settle()
        return self._run.status != Status.RUNNING

    def ask(self, n: int | None = None) -> Any:
        """Points to evaluate: the rows of an array or, for named variables, a list.

        Ordinarily these are the points that wait for a value, or the first `n` of them, and new
        ones come once all are told. An asynchronous run gives `n` new points each time, 1 by
        default, unless its budget has fewer left. After the end there are none.
        """
        run, count = self._run, None if n is None else whole_number("n", n, 0)
        if isinstance(run, AsynchronousRun):
            keys = list(islice(iter(run.take, None), 1 if count is None else count))
        else:
            run.settle()
            keys = run.waiting()[:count]
        return run.region.space.points(run.log.points(keys))

    def add_known(self, xs: Any, values: Any) -> None:
        """Give results that were never asked for, at any time, as `minimize` takes `known`."""
        self._run.add_known(xs, values)

    def tell(self, xs: Any, values: Any) -> None:
        """Give the values of one or more of the asked points, in any order. NaN marks a failure.

        If a point had to be rounded, tell the one that was really run. It stands for the nearest
        asked point, within a twentieth of each range. After an error nothing has been taken.
        """
        if not self._run.is_asynchronous:
            self._run.settle()
        log = self._run.log
        xs, lone = self._run.region.space.vectors(xs, log.variables)
        xs, values = xs + 0.0, [values] if lone else values
        if (each := one_for_each(values, len(xs))) is None:
            count = len(values) if hasattr(values, "__len__") else "another number of"
            raise ValueError(f"There are {len(xs)} points and {count} values. Give one for each.")
        keys, expected = [x.tobytes() for x in xs], log.expected
        untold = set(getattr(self._run, "handed_out", log.waiting)).difference(keys)
        open_keys = dict.fromkeys(key for key in log.waiting if key in untold)
        told: dict[bytes, tuple[Evaluation, bytes | None]] = {}
        for x, key, value in zip(xs, keys, each, strict=True):
            asked, run_at = key, None
            if key in told or key not in log.waiting:
                is_known = key in log or key in log.restored or key in {k for _, k in told.values()}
                del open_keys[asked := self._nearest(x, list(open_keys), is_known)]
                # The log holds one value for a point, so a repeat is filed under the asked point.
                run_at = None if is_known else key
                if is_known and not self._run.answers.admits(x):
                    # The asked point is feasible, and must not get an infeasible point's value.
                    value = np.nan
            told[asked] = (evaluation := as_evaluation(value, x)), run_at
            expected = expected.after(evaluation, x)
        for asked, (evaluation, run_at) in told.items():
            self._run.tell(asked, evaluation, run_at)

    def _nearest(self, x: np.ndarray, keys: list[bytes], is_known: bool) -> bytes:
        """The waiting point that was rounded to `x`."""
        region, log = self._run.region, self._run.log
        if keys and region.box.holds(x[None])[0]:
            points = log.points(keys)
            apart = np.abs(region.box.to_unit(points, np) - region.box.to_unit(x, np)).max(axis=1)
            nearest = points[apart.argmin()]
            # A point that has a value already is taken only if the asked one plainly rounds to it.
            is_rounding = apart.min() <= _SURE_MOVE or log.rounding.explains(nearest, x)
            if apart.min() <= _FARTHEST_MOVE and (not is_known or is_rounding):
                return keys[apart.argmin()]
        if is_known:
            raise ValueError(
                f"The point {x.tolist()} was told already, or given to add_known and never asked "
                "for. Tell each point once."
            )
        raise ValueError(
            f"The point {x.tolist()} was never asked for, and lies beside none that waits. Give "
            "such results to add_known."
        )

    def result(self, history: bool = False, *, covariance: bool = False) -> "OptimizeResult":
        """The outcome so far."""
        self._run.settle()
        result = result_of(self._run, history, covariance)
        if covariance and result.covariance is None and self._run.log.expected.settled:
            warn(NEEDS_RESIDUALS, UserWarning)
        return result

    def save(self, path: FilePath) -> None:
        """Write the settings and all values told. The file is replaced in one step."""
        journal.write(path, checkpoint.settings_of(self._run, self._args), self._run.log.records())

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        max_evals: int | None = None,
        algorithm: Algorithm | Plan | None = None,
        constraints: Any = None,
        bounds: Any = None,
    ) -> Self:
        """Go on from a file of `save` or `minimize`, with another budget if one is given.

        A file holds no code. So pass again an algorithm that has plug-ins, and all constraints if
        any is nonlinear. Pass the bounds too if a `Choice` holds more than numbers and texts.
        """
        from scipy.optimize import LinearConstraint

        content = settings, _ = journal.read(path)
        if constraints is None and settings["nonlinear"]:
            raise journal.CheckpointError(
                f"The run in {path} has nonlinear constraints, which a checkpoint doesn't hold. "
                "Pass all its constraints again."
            )
        if constraints is None and settings["linear"][0]:
            constraints = LinearConstraint(*settings["linear"])
        try:
            bounds = (
                built_bounds(settings.get("variables")) or settings["bounds"]
                if bounds is None
                else bounds
            )
        except PluginError as error:
            raise journal.CheckpointError(
                f"The bounds of the run in {path} hold a {error}, which a checkpoint doesn't. Pass "
                "the same bounds again."
            ) from None
        x0 = settings.get("x0") or None
        optimizer = cls(
            bounds,
            checkpoint.as_stored(algorithm, settings)
            if algorithm
            else checkpoint.algorithm_in(path, settings),
            settings["max_evals"] if max_evals is None else max_evals,
            stop=built(settings["stops"]),
            constraints=constraints,
            symmetric=settings["symmetric"],
            normalize=settings["normalize"],
            feasibility_tol=settings.get("feasibility_tol"),
            x0=x0 and as_space(bounds)[1].points(np.array(x0)),
            batch=settings.get("batch"),
            minima=settings.get("minima"),
            asynchronous=settings.get("asynchronous", False),
        )
        optimizer._args = settings["args"]
        checkpoint.resume(optimizer._run, None, path, content)
        return optimizer

    def __repr__(self) -> str:
        run = self._run
        return f"<Optimizer with {run.algorithm.name}: {len(run.log)} of {run.budget} trials told>"
