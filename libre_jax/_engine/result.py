"""What a run found."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices
from libre_jax._core.front import Front, listed
from libre_jax._core.indexing import take
from libre_jax._core.ragged import ragged_in
from libre_jax._engine.capacity import demand_of
from libre_jax._engine.ending.caveats import Caveat, caveats_of, in_words, nan_caveats
from libre_jax._engine.ending.conclusion import concluded
from libre_jax._engine.ending.minima import distinct_minima
from libre_jax._engine.labelled import dataset_of, frame_of
from libre_jax._engine.origin import Origin
from libre_jax._engine.plan import Plan
from libre_jax._engine.state import Room, Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.tables import Course, History, Trace
from libre_jax._engine.turn.growth import next_capacity
from libre_jax._inputs.space import Space
from libre_jax._inputs.traceable import is_concrete

_SHOWN = (
    "success",
    "x",
    "fun",
    "maxcv",
    "nfront",
    "nfev",
    "njev",
    "nit",
    "first_hit",
    "nfail",
    "ncells",
)


@dataclass(frozen=True)
class Note:
    """What a result holds besides arrays. Notes compare equal, so that any results still stack."""

    plan: Plan | None = field(compare=False)
    origin: Origin | None = field(compare=False, default=None)

    @classmethod
    def of(cls, plan: Plan) -> "Note":
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(plan))
        return cls(None if is_traced else plan)

    @property
    def plans(self) -> Sequence[Plan]:
        return [self.plan] if self.plan else self.origin.plans if self.origin else ()


class Result(eqx.Module):
    """The outcome of a run. For many problems, every field has their axes in front.

    Index or mask it along those axes as an array, as in `result[3]` or `result[result.success]`.

    Attributes:
        x: The best point. With several objectives, the points of the front in the order of their
            trials, and then rows of NaN.
        fun: The value or values there; NaN if none was finite.
        maxcv: With constraints, the largest violation at `x`. If no trial was feasible, `x` is the
            one that came closest.
        nfront: With several objectives, how many points the front has.
        success: Whether a stop was met or, when none was given, the run came to its end with a
            feasible, finite value.
        status: A `Status` code.
        nfev: Trials: evaluations at distinct points.
        njev: If the objective has derivatives, at how many points they were taken.
        nit: Iterations completed.
        first_hit: The number of the first trial that met `NearMinimizer` or `Target`, or 0.
        nfail: Trials whose value was NaN or infinite.
        ncells: Cells in the final partition.
        lipschitz: The largest slope seen, with the box scaled to the unit cube.
        history: The trials, when asked for.
        xl: When asked for, the distinct minima that were found, best first, and then NaN.
        funl: Their values.
        covariance: That of a fit's parameters, when asked for.
        nnan: How often a plug-in returned NaN for a real cell. The message names its method.
        trace: A sweep's row for each iteration, when asked for.
    """

    x: Float[Array, "... n"]
    fun: Float[Array, "..."]
    nfront: Int[Array, " *problems"] | None
    success: Bool[Array, " *problems"]
    status: Int[Array, " *problems"]
    nfev: Int[Array, " *problems"]
    nit: Int[Array, " *problems"]
    first_hit: Int[Array, " *problems"]
    nfail: Int[Array, " *problems"]
    ncells: Int[Array, " *problems"]
    lipschitz: Float[Array, "..."]
    history: History | None
    maxcv: Float[Array, " *problems"] | None
    njev: Int[Array, " *problems"] | None
    xl: Float[Any, "*problems minima n"] | None
    funl: Float[Array, "*problems minima"] | None
    covariance: Float[Any, "*problems n n"] | None
    _caveats: Int[Array, " *problems"]
    _next_capacity: Int[Array, "*problems 4"]
    _plan: "Note" = eqx.field(static=True, default_factory=lambda: Note(None))
    nnan: Int[Any, " *problems"] | None = None
    trace: Trace | None = None
    _run: Int[Any, " *problems"] | None = None
    """Each run's number in its sweep. It is an array, so that it follows any indexing."""

    # Equinox would flatten the result for each method that is looked up, and so pad its tables.
    __getattribute__ = object.__getattribute__

    @property
    def plan(self) -> Plan | None:
        """What ran, with every setting. None if one was traced, or if a list's members ran."""
        return self._plan.plan

    @property
    def course(self) -> Course | None:
        """A sweep's records: each trial that improved on all before it. None for a front."""
        if self._plan.origin is None or self._plan.origin.courses is None:
            return None
        return self._plan.origin.courses.taken(self._origin_and_runs()[1]).lazy()

    def __getitem__(self, index: Any) -> "Result":
        """Some of the runs. A history or a trace is then as long as their longest."""
        if not (shape := np.shape(self.nfev)):
            raise TypeError("This is the result of one run. Read its fields, as in result.fun.")
        index = tuple(map(_plain, index)) if isinstance(index, tuple) else _plain(index)
        places = np.asarray(np.arange(np.prod(shape)).reshape(shape)[index])

        def chosen(part: Any) -> Any:
            if (ragged := ragged_in(part)) is not None:
                return ragged.taken(places).lazy()
            return part.reshape(np.prod(shape), *part.shape[len(shape) :])[places]

        result = jax.tree.map(chosen, self, is_leaf=lambda part: ragged_in(part) is not None)
        if self.plan is None and (origin := self._plan.origin) and is_concrete(result._run):
            members = np.unique(origin.member_of(np.asarray(result._run)))
            plan = origin.plans[members[0]] if len(members) == 1 else None
            result = with_fields(result, _plan=Note(plan, origin))
        return result

    def replay(self, *index: Any) -> Iterator[Any]:
        """One run of a sweep again: its `State` at the start, and after each iteration.

        It runs in float64, and evaluates the objective anew. If it ends otherwise than the sweep's
        run, which a last bit can cause in a descent, it warns.

        Args:
            *index: Which run, with a number for each axis.
        """
        index = index[0] if len(index) == 1 and isinstance(index[0], tuple) else index
        origin, runs = (self[index] if index else self)._origin_and_runs()
        if runs.size != 1:
            raise ValueError(
                f"replay shows one run. This result has the shape {np.shape(self.nfev)}, so give "
                "a number for each of its axes."
            )
        if origin.replay is None:
            raise ValueError("A result that was pickled lacks its objective. Sweep it again.")
        return origin.replay(runs.item())

    def to_dataframe(self) -> Any:
        """A pandas frame with a row for each run: its algorithm, settings, problem and figures."""
        return frame_of(self)

    def to_xarray(self) -> Any:
        """An xarray `Dataset`, with a dimension for each axis of the runs, and with the trace."""
        return dataset_of(self)

    def _origin_and_runs(self) -> tuple[Origin, Int[np.ndarray, " *problems"]]:
        origin, runs = self._plan.origin, np.asarray(self._run)
        if origin is None or not np.array_equal(origin.nfev.take(runs, mode="clip"), self.nfev):
            raise ValueError(
                "This needs the result of one call of sweep, or a part of it. To join sweeps, give "
                "sweep a dict or a list of algorithms, and problems + others."
            )
        return origin, runs

    @property
    def message(self) -> Any:
        """The status in words, with advice: a string, or an array of them."""
        status = np.asarray(self.status)
        messages = np.array([code.advice for code in Status], object)[status.reshape(-1)]
        kinds, places = np.unique(np.ravel(self._caveats), return_inverse=True)
        messages += np.array([in_words(int(k), self._plan.plans) for k in kinds], object)[places]
        full = status.reshape(-1) == Status.FULL
        if full.any():
            sizes = np.asarray(self._next_capacity).reshape(len(full), -1)[full].max(axis=0)
            named = (
                f"{name}={size}" for name, size in zip(Room._fields, sizes, strict=True) if size > 1
            )
            messages[full] += (
                f" Pass capacity=Capacity({', '.join(named)}), or give sweep more memory."
            )
        return messages.reshape(status.shape)[()]

    def __repr__(self) -> str:
        if not all(map(is_concrete, jax.tree.leaves((self.x, self.fun, self.nfev, self.status)))):
            return "<Result>"
        counts, runs = Counter(np.ravel(self.message)), np.size(self.status)
        lines = {
            "message": "\n".join(
                f"{count} of {runs} runs: {text}" if np.ndim(self.status) else text
                for text, count in counts.most_common()
            )
        }
        for name in _SHOWN:
            value = getattr(self, name)
            if name == "x" and not eqx.is_array(value):
                lines[name] = eqx.tree_pformat(jax.tree.map(np.asarray, value), short_arrays=False)
            elif value is not None:
                array = np.asarray(value)
                if name in ("x", "fun") and self.nfront is not None and not np.ndim(self.nfront):
                    array = array[: int(self.nfront)]
                lines[name] = np.array2string(array, 80, 6, threshold=12, edgeitems=2)
        if self.nnan is not None and np.any(self.nnan):
            lines["nnan"] = np.array2string(np.asarray(self.nnan), 80, threshold=12, edgeitems=2)
        if self.history is not None:
            lines["history"] = f"x and fun of up to {np.max(self.nfev, initial=0)} trials"
        if self.trace is not None:
            lines["trace"] = f"a row for each of up to {np.max(self.nit, initial=0)} iterations"
        return "\n".join(
            f"{name:>9}: " + text.replace("\n", "\n" + " " * 11) for name, text in lines.items()
        )


def with_fields(result: Result, **fields: Any) -> Result:
    """As `replace`, which would pad the result's tables."""
    changed = object.__new__(Result)
    vars(changed).update(vars(result) | fields)
    return changed


def _plain(index: Any) -> Any:
    """A mask may come from pandas or xarray."""
    return np.asarray(index) if hasattr(index, "__array__") else index


def summarize(setup: Setup, search: Search, history: bool) -> Result:
    trials, progress, form = search.trials, search.progress, search.layout.form
    everything, maxcv = indices(search.layout.trials), None
    assessed, made = (
        search.ranking.judged(search.ranking.rows_of(everything, trials)),
        everything < trials.count,
    )
    status, success, eligible, best = concluded(
        progress.status, assessed, made, bool(setup.stops), jnp
    )
    if trials.objectives == 1:
        members, shown, nfront = best[None], eligible.any()[None], None
        x = setup.domain.from_unit(take(trials.points, best))
        fun = jnp.where(shown[0], take(assessed.values, best)[0], jnp.nan)
    else:
        front = search.ratings and search.ratings.distances and search.ratings.distances.front
        if assessed.violation is not None:
            # The search's own front is one of merits, and a result's is one of values.
            values = jnp.where(eligible[:, None], assessed.values, jnp.inf)
            trials, front = (
                trials.without_extremes(jnp.array(True)).valued(everything, values, made),
                None,
            )
        front = (front or Front.empty(search.layout.trials)).updated(trials, jnp.array(True))
        members, nfront = listed(front.member)
        shown = everything < nfront
        x, fun = _padded(
            shown,
            setup.domain.from_unit(take(trials.points, members)),
            trials.raw_value_of(members).T,
        )
    if assessed.maxcv is not None:
        worst = take(assessed.maxcv, members).max(where=shown, initial=0)
        maxcv = jnp.where(shown.any(), worst, jnp.nan)
    xl = funl = None
    if (ends := progress.local.best_ends) is not None:
        counts = made & assessed.feasible
        ids, funl = distinct_minima(
            ends, trials.points, jnp.where(counts, assessed.values[:, 0], jnp.inf), jnp
        )
        (xl,) = _padded(funl < jnp.inf, setup.domain.from_unit(take(trials.points, ids)))
        funl = jnp.where(funl < jnp.inf, funl, jnp.nan)
    caveats = caveats_of(progress.local.verdicts, setup.domain, x, jnp)
    return Result(
        xl=xl,
        funl=funl,
        x=x,
        fun=fun,
        nfront=nfront,
        success=success & (caveats & Caveat.WIDE_BOX.value == 0),
        status=status,
        nfev=trials.count,
        nit=progress.completed,
        first_hit=progress.first_hit,
        nfail=progress.failures,
        ncells=search.queue.count - progress.divided
        if search.layout.divides
        else jnp.int32(demand_of(setup).cover_cells),
        lipschitz=_squeezed(progress.steepest),
        history=history_of(setup, search, everything) if history else None,
        maxcv=maxcv,
        covariance=None,
        njev=progress.derivatives if form.derived else None,
        nnan=None if progress.nans is None else progress.nans.sum(dtype=jnp.int32),
        _caveats=caveats | nan_caveats(progress.nans, jnp),
        _next_capacity=next_capacity(setup, search),
    )


def presented(result: Result, space: Space, plan: Note, xp: Any = jnp) -> Result:
    """The result with its plan, and with its points in the shape of the bounds."""
    zero = xp.zeros_like(result.nfev)
    nnan, run = (zero if each is None else each for each in (result.nnan, result._run))
    result = replace(result, _plan=plan, nnan=nnan, _run=run)
    if space.structure is None:
        return result
    history = result.history and replace(result.history, x=space.arrays(result.history.x, xp))
    xl = None if result.xl is None else space.arrays(result.xl, xp)
    return replace(result, x=space.arrays(result.x, xp), xl=xl, history=history)


def history_of(setup: Setup, search: Search, ids: Int[Array, " k"]) -> History:
    trials, ranking = search.trials, search.ranking
    made, assessed = ids < trials.count, ranking.judged(ranking.rows_of(ids, trials))
    x = setup.domain.from_unit(take(trials.points, ids))
    x, values, le, eq = _padded(made, x, assessed.values, assessed.le, assessed.eq)
    return History(x, _squeezed(values), le, eq, None if le is None else made & assessed.feasible)


def _padded(real: Bool[Array, " k"], *tables: Float[Array, "k columns"] | None) -> Any:
    """The tables with NaN in the rows that are not `real`."""
    return jax.tree.map(lambda table: jnp.where(real[:, None], table, jnp.nan), tables)


def _squeezed(values: Float[Array, "... m"]) -> Float[Array, "..."]:
    return values[..., 0] if values.shape[-1] == 1 else values
