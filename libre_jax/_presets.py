"""Named algorithms, and the names of strategies."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
from jaxtyping import ArrayLike

from libre_jax import partitions, strategies
from libre_jax._engine.algorithm import Algorithm
from libre_jax._inputs.checks import real, suggestion
from libre_jax.partitions._auto import SimplicesOrBoxes
from libre_jax.partitions._base import Tiling
from libre_jax.strategies import Bound, Estimate, LocalSearch, Selection
from libre_jax.strategies._tightness import Tightness

STRATEGIES: Mapping[str, tuple[Any, Mapping[str, Callable[[], Any]]]] = {
    "partition": (
        (partitions.Partition, Tiling),
        {
            "auto": SimplicesOrBoxes,
            "simplices": partitions.Simplices,
            "rounded_simplices": partitions.RoundedSimplices,
            "centroids": partitions.Centroids,
            "boxes": partitions.Boxes,
            "halved_boxes": partitions.HalvedBoxes,
            "intervals": partitions.Intervals,
            "bisected_boxes": partitions.BisectedBoxes,
        },
    ),
    "lipschitz": (
        Estimate,
        {
            "global": strategies.GlobalSlope,
            "capped": strategies.CappedSlope,
            "local": strategies.LocalSlope,
            "mixed": strategies.MixedSlope,
            "gradient": strategies.SimplexGradient,
        },
    ),
    "bound": (
        Bound,
        {
            "v_min": strategies.LowestVertex,
            "v_max": strategies.HighestVertex,
            "all_verts": strategies.AllVertices,
            "edges": strategies.Edges,
        },
    ),
    "selection": (
        Selection,
        {
            "supported": strategies.Supported,
            "pareto": strategies.Pareto,
            "direct": strategies.PotentiallyOptimal,
            "two_phase": strategies.TwoPhase,
            "least": strategies.LeastBound,
            "covering": strategies.Covering,
            "global_and_local": strategies.GlobalAndLocal,
        },
    ),
    "local": (
        LocalSearch,
        {
            "auto": strategies.ByOutcome,
            "trust_region": strategies.TrustRegion,
            "quasi_newton": strategies.QuasiNewton,
            "bfgs": strategies.BFGS,
            "levenberg_marquardt": strategies.LevenbergMarquardt,
            "sqp": strategies.SQP,
        },
    ),
    "tightness": (
        Tightness,
        {
            "improvement": strategies.Improvement,
            "signed_distance": strategies.SignedDistance,
            "front_distance": strategies.FrontDistance,
            "vertex_distance": strategies.VertexDistance,
            "worst_case": strategies.WorstCase,
        },
    ),
}

PRESETS: dict[str, Callable[..., Algorithm]] = {}
_Arguments = ParamSpec("_Arguments")


def _preset(build: Callable[_Arguments, Algorithm]) -> Callable[_Arguments, Algorithm]:
    @wraps(build)
    def named(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Algorithm:
        return replace(build(*args, **kwargs), name=build.__name__)

    PRESETS[build.__name__] = named
    return named


@_preset
def libre(
    alpha: ArrayLike = 0.4,
    bound: str | Bound = "v_min",
    lipschitz: Any = "global",
    selection: str | Selection = "supported",
    *,
    partition: str | partitions.Partition | Tiling = "simplices",
    tightness: str | Tightness = "improvement",
    normalize: bool | None = None,
) -> Algorithm:
    """LIBRE, algorithms 4 and 8 of the thesis. Give each strategy by name or as an instance.

    Args:
        alpha: The weight on the global slope. A larger one searches more globally.
        bound: "v_min", "v_max", "all_verts" or "edges".
        lipschitz: "global", "local", "mixed", "gradient", "capped", or a known constant.
        selection: "supported", "pareto", "direct", "two_phase", "least", "covering" or
            "global_and_local".
        partition: "simplices", "rounded_simplices", "centroids", "boxes", "halved_boxes",
            "bisected_boxes", "intervals" or "auto".
        tightness: For several objectives: "improvement", "signed_distance", "front_distance",
            "vertex_distance" or "worst_case".
        normalize: For several objectives: whether to divide each by its range. By default
            `minimize_pareto` and `Optimizer` do, and `solve` and `sweep` don't.
    """
    if not isinstance(lipschitz, str) and not callable(lipschitz):
        lipschitz = strategies.Known(lipschitz)
    return Algorithm(
        partition=_strategy("partition", partition),
        lipschitz=_strategy("lipschitz", lipschitz),
        bound=_strategy("bound", bound),
        selection=_strategy("selection", selection),
        alpha=real("alpha", alpha, 0),
        tightness=_strategy("tightness", tightness),
        normalize=None if normalize is None else bool(normalize),
    )


@_preset
def libre_local(lipschitz: str | Estimate = "gradient", iterations: int = 10) -> Algorithm:
    """Algorithm 5 of the thesis, which estimates a Lipschitz constant for each simplex.

    Args:
        lipschitz: The estimate, as in `libre`.
        iterations: The iterations of algorithm 6, which finds each simplex's bound.
    """
    return libre(1.0, strategies.AllVertices(strategies.Bisections(iterations)), lipschitz)


@_preset
def disimpl_v(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """DISIMPL-V, algorithm 3: DIRECT's selection on simplices sampled at their vertices.

    Args:
        epsilon: A cell is divided only if it could beat the best value by this share of that
            value.
    """
    selection = strategies.PotentiallyOptimal(epsilon)
    return libre(0.0, selection=selection, partition="rounded_simplices")


@_preset
def disimpl_c(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """DISIMPL-C: DIRECT's selection on simplices sampled at their centroids.

    Args:
        epsilon: A cell is divided only if it could beat the best value by this share of that
            value.
    """
    return libre(0.0, selection=strategies.PotentiallyOptimal(epsilon), partition="centroids")


@_preset
def gb_disimpl_v(
    epsilon: ArrayLike = 1e-4,
    *,
    improvement: ArrayLike = 0.01,
    patience: int = 10,
    share: ArrayLike = 0.3,
    period: int = 10,
) -> Algorithm:
    """Globally biased DISIMPL-V: when the best value stalls, it turns to the largest cells.

    Args:
        epsilon: A cell is divided only if it could beat the best value by this share of that
            value.
        improvement: The share of its size by which the best value must fall to end a stall.
        patience: How many iterations without such a fall make a stall.
        share: The share of the cell sizes that is looked at in a stall.
        period: In a stall, all sizes are looked at once in this many iterations.
    """
    usual = strategies.PotentiallyOptimal(epsilon)
    selection = strategies.TwoPhase(usual, improvement, patience, share, period)
    return libre(0.0, selection=selection, partition="rounded_simplices")


@_preset
def direct(epsilon: ArrayLike = 1e-4, *, locally_biased: bool = False) -> Algorithm:
    """DIRECT, by Jones, Perttunen and Stuckman (1993).

    Args:
        epsilon: A cell is divided only if it could beat the best value by this share of that
            value.
        locally_biased: Whether to run DIRECT-L, which groups boxes by their longest side, and
            divides one box of a group.
    """
    selection = strategies.PotentiallyOptimal(epsilon, ties=not locally_biased)
    return libre(0.0, selection=selection, partition=partitions.Boxes(coarse=bool(locally_biased)))


@_preset
def birect(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """BIRECT: DIRECT's selection, on boxes that are halved and sampled twice on a diagonal.

    Args:
        epsilon: A cell is divided only if it could beat the best value by this share of that
            value.
    """
    return libre(0.0, selection=strategies.PotentiallyOptimal(epsilon), partition="bisected_boxes")


@_preset
def direct_gl() -> Algorithm:
    """DIRECT-GL: DIRECT's boxes, selected once by value and once by distance to the best point."""
    return libre(0.0, selection="global_and_local", partition="boxes")


@_preset
def pijavskij_shubert(lipschitz: ArrayLike) -> Algorithm:
    """Algorithm 1, in one variable. With a true constant, the stop `Gap(epsilon)` is a proof.

    Args:
        lipschitz: The function's Lipschitz constant, in your own units.
    """
    return libre(1.0, "edges", strategies.Known(lipschitz), "least", partition="intervals")


@_preset
def nuc(lipschitz: Any, epsilon: ArrayLike) -> Algorithm:
    """The nonuniform covering method: halve every box that could gain more than `epsilon`.

    `lipschitz` is a constant, a sequence with one for each objective, or an `Estimate`.
    """
    selection, tightness = strategies.Covering(epsilon), strategies.Improvement(float("inf"))
    estimate = _for_each_objective(lipschitz)
    return libre(1.0, "v_min", estimate, selection, partition="halved_boxes", tightness=tightness)


@_preset
def worst_case(lipschitz: Any) -> Algorithm:
    """For two objectives: always bisect the cell of greatest worst-case tightness, (3.41).

    Args:
        lipschitz: A Lipschitz constant, a sequence with one for each objective, or an
            `Estimate`.
    """
    return libre(1.0, "v_min", _for_each_objective(lipschitz), "least", tightness="worst_case")


@_preset
def hybrid(
    alpha: ArrayLike = 0.4,
    *,
    lipschitz: Any = "capped",
    descents: strategies.Descents | bool = True,
    partition: str | partitions.Partition | Tiling = "auto",
    local: str | LocalSearch = "auto",
    lines: bool | LocalSearch | strategies.Explorer = True,
    evolution: bool | LocalSearch | strategies.Explorer = True,
    front_steps: bool = True,
    searches: Sequence[LocalSearch | strategies.Explorer] = (),
    settings: Mapping[str, Any] | None = None,
    bound: str | Bound = "v_min",
    selection: str | Selection = "supported",
    starts: Sequence[strategies.StartRule] = (),
) -> Algorithm:
    """LIBRE with local searches between its iterations: the default.

    Args:
        alpha: As in `libre`.
        lipschitz: As in `libre`. "capped" keeps a few huge values from flattening the search.
        descents: Their rules, or False for none.
        partition: As in `libre`. "auto" is simplices in up to 5 variables, and boxes in more.
        local: The search that a descent runs: "trust_region", "quasi_newton", "bfgs",
            "levenberg_marquardt", "sqp" or a `strategies.LocalSearch`. "auto" chooses by what the
            objective returns.
        lines: Whether a global search along the axes goes first, if the variables' effects add up.
        evolution: Whether an evolution strategy alternates with the descents. With True, both run
            where a trial tells only a number. Either may be a search of your choice, which always
            runs.
        front_steps: For several objectives: whether to step from the front's points.
        searches: Further searches that alternate with the descents. Wrap one in a
            `strategies.Explorer` to set when.
        settings: Changes to the run's plan, named as it prints them: `{"CMAES.patience": 4}`.
        bound: As in `libre`.
        selection: As in `libre`.
        starts: Rules of your own for where descents begin, besides the built-in ones.
    """
    if not isinstance(descents, strategies.Descents | bool):
        raise TypeError(
            f"descents must be True, False or strategies.Descents(...), not {descents!r}."
        )
    several = searches if isinstance(searches, Sequence) else [searches]
    own = tuple(starts) if isinstance(starts, Sequence) else (starts,)
    if not all(isinstance(each, strategies.StartRule) for each in own):
        raise TypeError(f"starts takes instances of StartRule, not {starts!r}.")
    rules = strategies.Descents() if descents is True else descents or None
    return replace(
        libre(alpha, bound, lipschitz, selection, partition=partition),
        starts=own,
        descents=rules,
        local=_strategy("local", local),
        lines=_further_search("lines", lines),
        evolution=_further_search("evolution", evolution),
        searches=tuple(_further_search("searches", each) for each in several),
        settings=tuple(
            (name, _setting(value)) for name, value in sorted(dict(settings or {}).items())
        ),
        front_steps=bool(front_steps),
    )


def default_algorithm(objectives: int) -> Algorithm:
    return hybrid(0.1, lipschitz="global") if objectives > 1 else hybrid()


def _further_search(name: str, given: Any) -> Any:
    if isinstance(given, LocalSearch | strategies.Explorer):
        return given
    if name == "searches" or isinstance(given, type):
        raise TypeError(f"{name} takes an instance of LocalSearch or Explorer, not {given!r}.")
    return bool(given)


def _setting(value: Any) -> Any:
    """A list is a batch of settings."""
    return np.asarray(value, float) if isinstance(value, list) else value


def _for_each_objective(lipschitz: Any) -> Any:
    """A sequence as a tuple, one constant for each objective. A list would be a batch to sweep."""
    return tuple(lipschitz) if np.ndim(lipschitz) == 1 else lipschitz


def _strategy(role: str, given: Any) -> Any:
    base, named = STRATEGIES[role]
    if isinstance(given, str):
        if given not in named:
            raise ValueError(f"There is no {role} {given!r}. {suggestion(given, named)}")
        return named[given]()
    if not isinstance(given, base):
        hint = (
            f", as in {given.__name__}()"
            if isinstance(given, type) and issubclass(given, base)
            else ""
        )
        base = base[0] if isinstance(base, tuple) else base
        raise TypeError(
            f"{role} must be a name or an instance of {base.__name__}{hint}, not {given!r}."
        )
    return given
