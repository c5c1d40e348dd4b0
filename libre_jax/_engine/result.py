"""What a run found."""

from collections import Counter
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
from libre_jax._core.trials import Trials
from libre_jax._engine.capacity import demand_of
from libre_jax._engine.ending.caveats import Caveat, caveats_of, in_words
from libre_jax._engine.ending.conclusion import concluded
from libre_jax._engine.ending.minima import distinct_minima
from libre_jax._engine.merits.feasibility import Assessment
from libre_jax._engine.plan import Plan
from libre_jax._engine.state import Room, Search, Setup
from libre_jax._engine.status import Status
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


class History(eqx.Module):
    """Every trial, in order. Rows past `nfev` hold NaN. The last three are for constraints."""

    x: Float[Any, "*problems trials n"]
    fun: Float[Any, "..."]
    le: Float[Any, "*problems trials le"] | None = None
    eq: Float[Any, "*problems trials eq"] | None = None
    feasible: Bool[Any, "*problems trials"] | None = None


@dataclass(frozen=True)
class Note:
    """Holds a result's plan. Notes compare equal, so results of different plans still stack."""

    plan: Plan | None = field(compare=False)

    @classmethod
    def of(cls, plan: Plan) -> "Note":
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(plan))
        return cls(None if is_traced else plan)


class Result(eqx.Module):
    """The outcome of a run. For many problems, every field has their axes in front.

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

    @property
    def plan(self) -> Plan | None:
        """What ran, with every setting. It is None if a setting was traced."""
        return self._plan.plan

    @property
    def message(self) -> Any:
        """The status in words, with advice: a string, or an array of them."""
        status = np.asarray(self.status)
        messages = np.array([code.advice for code in Status], object)[status.reshape(-1)]
        messages += np.array(list(map(in_words, range(1 << len(Caveat)))), object)[
            np.ravel(self._caveats)
        ]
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
        if not all(map(is_concrete, jax.tree.leaves(self))):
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
        if self.history is not None:
            lines["history"] = f"x of shape {jax.tree.map(np.shape, self.history.x)}, and fun"
        return "\n".join(
            f"{name:>9}: " + text.replace("\n", "\n" + " " * 11) for name, text in lines.items()
        )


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
        history=_history(setup, trials, assessed) if history else None,
        maxcv=maxcv,
        covariance=None,
        njev=progress.derivatives if form.derived else None,
        _caveats=caveats,
        _next_capacity=next_capacity(setup, search),
    )


def presented(result: Result, space: Space, plan: Note, xp: Any = jnp) -> Result:
    """The result with its plan, and with its points in the shape of the bounds."""
    result = replace(result, _plan=plan)
    if space.structure is None:
        return result
    history = result.history and replace(result.history, x=space.arrays(result.history.x, xp))
    xl = None if result.xl is None else space.arrays(result.xl, xp)
    return replace(result, x=space.arrays(result.x, xp), xl=xl, history=history)


def _history(setup: Setup, trials: Trials, assessed: Assessment) -> History:
    made = indices(len(trials.points)) < trials.count
    x, values, le, eq = _padded(
        made, setup.domain.from_unit(trials.points), assessed.values, assessed.le, assessed.eq
    )
    return History(x, _squeezed(values), le, eq, None if le is None else made & assessed.feasible)


def _padded(real: Bool[Array, " k"], *tables: Float[Array, "k columns"] | None) -> Any:
    """The tables with NaN in the rows that are not `real`."""
    return jax.tree.map(lambda table: jnp.where(real[:, None], table, jnp.nan), tables)


def _squeezed(values: Float[Array, "... m"]) -> Float[Array, "..."]:
    return values[..., 0] if values.shape[-1] == 1 else values
