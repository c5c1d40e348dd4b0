"""What a run is given, and what it carries from turn to turn."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from libre_jax._core.arrays import choose, in_precision_of
from libre_jax._core.groups import Groups
from libre_jax._core.lattice import Lattice
from libre_jax._core.neighbours import Neighbours
from libre_jax._core.outcome import OutcomeShape
from libre_jax._core.picks import Picks
from libre_jax._core.queue import Agenda, Nodes, Queue
from libre_jax._core.recent import Recent
from libre_jax._core.trials import Request, Trials
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.merits.front_distances import FrontDistances
from libre_jax._engine.merits.nans import Counts, no_nans
from libre_jax._engine.merits.ranking import Ranking
from libre_jax._engine.merits.scores import Scores
from libre_jax._engine.merits.statistics import Statistics
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches.front_phase import FrontPhase
from libre_jax._engine.searches.phases import LocalPhase
from libre_jax._engine.searches.search_phase import SearchPhase
from libre_jax._engine.status import Status
from libre_jax._engine.stops import Converged, Stop
from libre_jax._engine.tables import Trace
from libre_jax._inputs.domain import Domain
from libre_jax.partitions._base import Record, Rows
from libre_jax.strategies._memory import first_memory
from libre_jax.strategies._verdict.verdict import Verdict


class Layout(NamedTuple):
    """The sizes of a run's arrays. No trial depends on them, unless the layout `merges` groups."""

    trials: int
    cells: int
    groups: int
    neighbours: int
    cells_per_turn: int
    points_per_turn: int
    form: OutcomeShape
    divides: bool = True
    """False if the budget ends before the first division, so that none is compiled."""
    pauses: bool = False
    """Whether a run stops before its arrays are full, to go on in larger ones."""
    serial: bool = False
    """Whether loops cost nothing, so that a few short passes beat one that is padded."""
    merges: bool = False
    """Whether a size that finds no free group joins another, which can change the trials."""
    hosted_round: int = 0
    """If the host runs the local searches itself, the most points in a round of theirs."""
    traces: bool = False
    """Whether the run keeps a row for each iteration."""
    probes: int = 0
    """In straight-line turns, the slots looked at for each point. 0 if loops end on their data."""
    rated: int = 0
    """In straight-line turns, the most cells that a turn rates."""

    @property
    def is_straight(self) -> bool:
        return self.probes > 0

    @property
    def objectives(self) -> int:
        return self.form.objectives

    @property
    def room(self) -> "Room":
        return Room(self.trials, self.cells, self.groups, self.neighbours)

    def with_room(self, room: "Room") -> "Layout":
        return self._replace(**room._asdict())


class Room(NamedTuple):
    """The sizes that grow when a run fills them."""

    trials: int
    cells: int
    groups: int
    neighbours: int


class Setup(eqx.Module):
    """All that stays fixed in a run, but for the objective."""

    domain: Domain
    plan: Plan
    stops: tuple[Stop, ...]
    max_evals: Int[Any, ""]
    tolerance: Float[Any, ""] | None = None
    """By how much a feasible point may break a constraint, if the user has said so."""
    guesses: Float[Any, "g d"] | None = None
    """In the unit cube: the first trials, and the first starts."""
    features: RunFeatures = eqx.field(default=RunFeatures(), static=True)

    @property
    def lattice(self) -> Lattice | None:
        return self.features.lattice

    @property
    def may_repeat(self) -> bool:
        """Whether anything but the partition proposes points."""
        return self.plan.proposes_rounds or self.guesses is not None or self.features.batch > 0

    @property
    def covers_late(self) -> bool:
        """Whether the cover waits until the first division is due.

        Only simplices have a cover worth delaying, and only a whole cube's cover fits in a turn.
        """
        plan, dimension = self.plan, self.domain.dimension
        is_cube = plan.partition.samples_vertices and plan.partition.covers_cube
        return plan.descends_first and is_cube and not plan.has_neighbours and 1 < dimension <= 5

    @property
    def verdict(self) -> Verdict:
        """It is thorough if a stop or a list of minima waits for it."""
        waits = any(isinstance(stop, Converged) for stop in self.stops)
        return Verdict(self.domain, thorough=waits or self.features.polishes)

    def survey(self, others: int) -> int:
        """How many evenly spread points join the `others`, to fill the first rounds."""
        return self.plan.survey + -(others + self.plan.survey) % (self.features.batch or 1)


class Batch(eqx.Module):
    """The cells that a turn divides, waiting for the values of their new points."""

    rows: Int[Array, " k"]
    groups: Int[Array, " k"]
    taken: Bool[Array, " k"]
    path: tuple[Nodes, ...]
    """Empty in straight-line code, where finding it again costs less than carrying it."""
    cells: Rows
    division: Any
    ids: Int[Array, "k points"]
    needed: Bool[Array, "k points"]
    covers: Bool[Array, ""]
    """Whether the batch's points are the corners of a late cover, and all have been asked for."""


class Progress(eqx.Module):
    """The part of a search's state that is small enough to copy."""

    status: Int[Array, ""]
    iterations: Int[Array, ""]
    """How many were started."""
    completed: Int[Array, ""]
    failures: Int[Array, ""]
    derivatives: Int[Array, ""]
    """At how many points derivatives were taken."""
    first_hit: Int[Array, ""]
    hit_status: Int[Array, ""]
    steepest: Float[Array, " m"]
    constant: Float[Array, ""]
    """The estimate when this iteration started."""
    divided: Int[Array, ""]
    agenda: Agenda | Picks
    covering: Bool[Array, ""]
    """This iteration makes a late cover."""
    memory: PyTree
    """The selection's."""
    partition_memory: PyTree
    record: Record | None
    """If the partition may read it."""
    statistics: Statistics
    slopes: tuple[Recent, ...]
    """The recent slopes of each objective; empty unless the estimate `needs_typical`."""
    newest: Int[Array, ""]
    """The last trial that a division sampled, if slopes or dips are collected."""
    local: LocalPhase
    marks: tuple[Any, ...]
    """What each stop remembers."""
    nans: Counts

    @classmethod
    def fresh(cls, setup: Setup, layout: Layout) -> "Progress":
        zero, dtype = jnp.int32(0), setup.domain.lower.dtype
        origin = jnp.zeros(setup.domain.dimension, dtype)
        plan, nowhere = setup.plan, jnp.zeros((0, setup.domain.dimension), dtype)
        guesses = nowhere if setup.guesses is None else setup.guesses
        local = LocalPhase()
        if plan.searches:
            local = SearchPhase.fresh(
                plan, setup.verdict, layout.form, setup.features, guesses, layout.hosted_round
            )
        elif plan.front_steps is not None:
            local = FrontPhase.fresh(setup.features, setup.domain.dimension, dtype)
        return cls(
            slopes=(Recent.empty(dtype),) * layout.objectives * plan.lipschitz.needs_typical,
            newest=zero,
            nans=no_nans(plan),
            local=local,
            marks=tuple(stop.init(dtype) for stop in setup.stops),
            status=jnp.int32(Status.RUNNING),
            iterations=zero,
            completed=zero,
            failures=zero,
            derivatives=zero,
            first_hit=zero,
            hit_status=zero,
            steepest=jnp.zeros(layout.objectives, dtype),
            constant=jnp.zeros((), dtype),
            divided=zero,
            covering=jnp.array(False),
            agenda=Agenda.of(jnp.full(layout.groups, -jnp.inf, dtype), zero),
            partition_memory=in_precision_of(
                setup.domain.lower, plan.partition.first_memory(setup.domain.dimension)
            ),
            record=Record(origin, origin[0]) if plan.partition.reads_record else None,
            statistics=Statistics.fresh(plan.selection, layout.groups, dtype),
            memory=first_memory(plan.selection, layout.groups, origin),
        )

    def cleared(self, fresh: "Progress", where: Bool[Array, ""]) -> "Progress":
        fresh = replace(fresh, agenda=self.agenda.without(where))
        progress = choose(where, replace(fresh, local=self.local), self)
        return replace(progress, local=self.local.cleared(fresh.local, where))


class Ratings(eqx.Module):
    """What the keys were last worked out from, where they aren't fixed."""

    count: Int[Array, ""]
    basis: Float[Array, " m"]
    """Each objective's Lipschitz constant, or its largest slope if the estimate isn't uniform."""
    unit: Float[Array, " m"]
    distances: FrontDistances | None
    largest: Float[Array, " m"] | None = None
    """The largest measure of any cell, if the estimate needs it."""
    holder: Int[Array, " m"] | None = None
    """The row of that cell."""

    def cleared(self, where: Bool[Array, ""]) -> "Ratings":
        distances = self.distances and replace(
            self.distances, front=self.distances.front.cleared(where)
        )
        count, basis = jnp.where(where, 0, self.count), jnp.where(where, 0, self.basis)
        unit = jnp.where(where, 1, self.unit)
        return replace(self, count=count, basis=basis, unit=unit, distances=distances)


class Tracing(NamedTuple):
    rows: Trace
    row: Trace
    """That of the iteration under way."""
    sums: dict[str, Array]
    """Of the bound's own numbers, in that iteration."""


class Search(eqx.Module):
    trials: Trials
    ranking: Ranking
    cells: Rows
    queue: Queue
    groups: Groups
    neighbours: Neighbours | None
    ratings: Ratings | None
    scores: Scores | None
    progress: Progress
    request: Request
    starved: Bool[Array, ""]
    """The budget can't pay for the next point."""
    batch: Batch
    layout: Layout = eqx.field(static=True)
    tracing: Tracing | None = None

    def with_nans(self, nans: Counts) -> "Search":
        return replace(self, progress=replace(self.progress, nans=nans))

    def with_local(self, local: LocalPhase) -> "Search":
        return replace(self, progress=replace(self.progress, local=local))

    @property
    def running(self) -> Bool[Array, ""]:
        return self.progress.status == Status.RUNNING

    @property
    def overflowed(self) -> Bool[Array, ""]:
        """Something was lost, so the run can't go on."""
        lost = (self.trials.count > self.layout.trials) | (self.queue.count > self.layout.cells)
        lost |= self.groups.overflowed
        return lost if self.neighbours is None else lost | self.neighbours.overflowed
