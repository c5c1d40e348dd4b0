"""Each algorithm as a choice of parts, with its citation.

The rules are those of the toolbox DIRECTGO (L. Stripinis and R. Paulavičius, ACM TOMS 48(4), 2022,
doi:10.1145/3559755), which made the published counts. Where those rest on a flaw of that program,
an option says so and can turn it off.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial, update_wrapper, wraps
from typing import Any

from jaxtyping import ArrayLike

from libre_jax._catalogue import halrect, hulls, slopes, staircases
from libre_jax._catalogue.partitions import (
    AllSidesTrisected,
    DiagonalsBisected,
    OneSideTrisected,
    VerticesTrisected,
)
from libre_jax._catalogue.staircases import EveryGroup, MeanValue, OldestOnHull, Staircases
from libre_jax._engine.algorithm import Algorithm
from libre_jax._inputs.checks import real, suggestion
from libre_jax._presets import libre
from libre_jax.strategies import RankedSelection, Selection

Builder = Callable[..., Algorithm]


class Catalogue(Mapping[str, Builder]):
    """Published DIRECT-type algorithms, by their published names. Letter case counts.

    `catalogue["PLOR"]()` returns an algorithm. Each entry's docstring has its citation and options.
    """

    def __init__(self) -> None:
        self._builders: dict[str, Builder] = {}

    def __getitem__(self, name: str) -> Builder:
        if name not in self._builders:
            raise KeyError(f"The catalogue has no {name!r}. {suggestion(str(name), list(self))}")
        return self._builders[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._builders)

    def __len__(self) -> int:
        return len(self._builders)

    def __repr__(self) -> str:
        return f"<Catalogue of {', '.join(self)}>"


catalogue = Catalogue()


def _published(name: str) -> Callable[[Builder], Builder]:
    def enter(build: Builder) -> Builder:
        @wraps(build)
        def named(*args: Any, **options: Any) -> Algorithm:
            return replace(build(*args, **options), name=name)

        catalogue._builders[name] = named
        return build

    return enter


def _of(selection: Any, partition: Any = "boxes", bound: Any = "v_min") -> Algorithm:
    """None of these algorithms estimates a Lipschitz constant, so alpha is 0."""
    if hasattr(selection, "epsilon"):
        selection = replace(selection, epsilon=real("epsilon", selection.epsilon, 0))
    return libre(0.0, bound, selection=selection, partition=partition)


@_published("DIRECT")
def _direct(epsilon: ArrayLike = 1e-4, tolerance: ArrayLike = 1e-13) -> Algorithm:
    """Jones, Perttunen and Stuckman (1993), doi:10.1007/BF00941892.

    Values within `tolerance` of a group's least count as ties, and all of them are divided.
    """
    return _of(slopes.BySlopes(epsilon, real("tolerance", tolerance, 0)))


@_published("DIRECT-l")
def _direct_l(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Gablonsky and Kelley (2001), doi:10.1023/A:1017930332101. Fewer groups, and no ties."""
    return _of(slopes.NewestBySlopes(epsilon), AllSidesTrisected(by_longest_side=True))


@_published("PLOR")
def _plor(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Mockus, Paulavičius, Rusakevičius, Šešok and Žilinskas (2017),
    doi:10.1007/s10898-015-0364-6. Only the two ends of DIRECT's choice.
    """
    return _of(slopes.NewestBySlopes(epsilon, ends_only=True), AllSidesTrisected())


@_published("DIRECT-m")
def _direct_m(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Finkel and Kelley (2006), doi:10.1007/s10898-006-9029-9. Gains are measured by the median."""
    return _of(slopes.FromMedian(epsilon))


@_published("DIRECT-a")
def _direct_a(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Liu (2013), doi:10.1007/s10898-012-9952-x. Gains are measured by the mean."""
    return _of(slopes.FromMean(epsilon))


@_published("DIRECT-restart")
def _direct_restart(epsilon: ArrayLike = 1e-2) -> Algorithm:
    """Finkel and Kelley (2004), report CRSC-TR04-30. Epsilon is 0, except in a stall."""
    return _of(slopes.WhenStalled(epsilon))


@_published("MrDIRECT")
def _mr_direct(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Liu, Zeng and Yang (2015), doi:10.1007/s10898-014-0241-8. A cycle of three levels."""
    return _of(slopes.OnLevels(epsilon))


@_published("MrDIRECT075")
def _mr_direct_075(epsilon: ArrayLike = 1e-5, middle_epsilon: ArrayLike = 1e-2) -> Algorithm:
    """Liu, Yang, Zhang and Zeng (2017), doi:10.1007/s10898-016-0447-z. An epsilon for each level.

    The published counts have 1e-2 at the middle level, where the name suggests 1e-7.
    """
    middle = real("middle_epsilon", middle_epsilon, 0)
    return _of(hulls.HullOnLevels(epsilon, tolerance=0.0, middle_epsilon=middle))


@_published("BIRECT")
def _birect(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Paulavičius, Chiter and Žilinskas (2018), doi:10.1007/s10898-016-0485-6. Bisections."""
    return _of(hulls.ByHull(epsilon), "bisected_boxes")


@_published("Gb-BIRECT")
def _gb_birect(epsilon: ArrayLike = 1e-4, slip: bool = True) -> Algorithm:
    """Paulavičius, Sergeyev, Kvasov and Žilinskas (2020), doi:10.1016/j.eswa.2019.113052.

    In a stall it keeps to large boxes. With `slip`, a flaw, the hull can lose its first points.
    """
    return _of(hulls.GloballyBiased(epsilon, bool(slip)), "bisected_boxes")


@_published("Gb-glbSolve")
def _gb_glbsolve(epsilon: ArrayLike = 1e-4, slip: bool = True) -> Algorithm:
    """Paulavičius, Sergeyev, Kvasov and Žilinskas (2020), doi:10.1016/j.eswa.2019.113052.

    Gb-BIRECT's idea on DIRECT's boxes. With `slip`, a flaw, the hull can lose its first points.
    """
    return _of(hulls.GloballyBiasedNearRecord(epsilon, bool(slip), slack=1e-12))


@_published("ADC")
def _adc(epsilon: ArrayLike = 1e-5, slip: bool = True, exact_vertices: bool = False) -> Algorithm:
    """After Sergeyev and Kvasov (2006), doi:10.1137/040621132. Diagonals, in two phases.

    The counts rest on two flaws. With `slip` the hull can lose its first points, and without
    `exact_vertices` a vertex that rounds differently is evaluated again.
    """
    partition = VerticesTrisected(bool(exact_vertices))
    return _of(hulls.TwoPhasesByDepth(epsilon, bool(slip)), partition, MeanValue())


@_published("Aggressive DIRECT")
def _aggressive() -> Algorithm:
    """Baker, Watson, Grossman, Mason and Haftka (2000), report TR-00-07. A box of every size."""
    return _of(staircases.EveryGroupLargestFirst(), AllSidesTrisected())


@_published("DIRECT-G")
def _direct_g() -> Algorithm:
    """Stripinis, Paulavičius and Žilinskas (2018), doi:10.1007/s11590-017-1228-4. By value."""
    return _of(Staircases(smallest_first=False), AllSidesTrisected())


@_published("DIRECT-L")
def _direct_local() -> Algorithm:
    """Stripinis, Paulavičius and Žilinskas (2018), doi:10.1007/s11590-017-1228-4. By distance."""
    selection = Staircases(by_value=False, by_distance=True, smallest_first=False)
    return _of(selection, AllSidesTrisected())


@_published("DIRECT-GL")
def _direct_gl(delayed: bool = True) -> Algorithm:
    """Stripinis, Paulavičius and Žilinskas (2018), doi:10.1007/s11590-017-1228-4. By both.

    With `delayed`, a flaw, distances are from the best point of one iteration earlier.
    """
    return _of(Staircases(by_distance=True, delayed=bool(delayed)), AllSidesTrisected())


def _halrect(selection: RankedSelection) -> Algorithm:
    return _of(halrect.RepeatsFirst(selection), halrect.Halved(), halrect.CentreAndLeast())


@_published("HALRECT-GL")
def _halrect_gl() -> Algorithm:
    """Stripinis and Paulavičius (2023), doi:10.1007/s10898-023-01296-7. DIRECT-GL's selection."""
    return _halrect(halrect.HeldStaircases(by_distance=True))


@_published("HALRECT-IA")
def _halrect_ia() -> Algorithm:
    """Stripinis and Paulavičius (2023), doi:10.1007/s10898-023-01296-7. A box of every size."""
    return _halrect(halrect.EveryGroupByHeld(100.0))


@_published("HALRECT-IO")
def _halrect_io(epsilon: ArrayLike = 1e-4) -> Algorithm:
    """Stripinis and Paulavičius (2023), doi:10.1007/s10898-023-01296-7. The convex hull."""
    return _halrect(halrect.OldestByHull(real("epsilon", epsilon, 0)))


def _family(partition: str, selection: Selection, exact_vertices: bool) -> Algorithm:
    if partition == "1-DTDV":
        return _of(selection, VerticesTrisected(bool(exact_vertices)), MeanValue())
    return _of(selection, _PARTITIONS[partition]())


def _io(partition: str, epsilon: ArrayLike = 1e-4, exact_vertices: bool = False) -> Algorithm:
    """Stripinis and Paulavičius (2022), doi:10.1007/s10898-022-01185-5. The convex hull.

    The counts of 1-DTC-IO on GKLS have an epsilon of 1e-2. `exact_vertices` is as for ADC.
    """
    return _family(partition, OldestOnHull(epsilon), exact_vertices)


def _ia(partition: str, exact_vertices: bool = False) -> Algorithm:
    """Stripinis and Paulavičius (2022), doi:10.1007/s10898-022-01185-5. A box of every size.

    `exact_vertices` is as for ADC.
    """
    return _family(partition, EveryGroup(50.0), exact_vertices)


def _gl(partition: str, by_distance: bool = False, exact_vertices: bool = False) -> Algorithm:
    """Stripinis and Paulavičius (2022), doi:10.1007/s10898-022-01185-5. DIRECT-GL's selection.

    The counts on GKLS lack its second ranking, `by_distance`. `exact_vertices` is as for ADC.
    """
    return _family(partition, Staircases(by_distance=bool(by_distance)), exact_vertices)


_PARTITIONS: dict[str, Any] = {
    "N-DTC": AllSidesTrisected,
    "1-DTC": OneSideTrisected,
    "1-DBDP": DiagonalsBisected,
    "1-DTDV": VerticesTrisected,
}


def _enter_family() -> None:
    rules: dict[str, Builder] = {"IO": _io, "IA": _ia, "GL": _gl}
    for partition in _PARTITIONS:
        for rule, build in rules.items():
            fitted = {"epsilon": 1e-2} if (name := f"{partition}-{rule}") == "1-DTC-IO" else {}
            member = update_wrapper(partial(build, partition, **fitted), build)
            # Or its signature would be that of `build`, with the partition still in it.
            del member.__wrapped__
            _published(name)(member)


_enter_family()
