"""Between iterations: end the run, or choose the cells to divide next."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose
from libre_jax._core.indexing import take
from libre_jax._core.queue import Agenda
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.status import Status
from libre_jax.strategies import Candidates, Context


def select(setup: Setup, search: Search) -> Search:
    algorithm, progress, trials = setup.algorithm, search.progress, search.trials
    between = search.running & ~progress.agenda.wanted.any() & ~search.batch.starved
    order = search.groups.order
    key, size = take(search.queue.least, order), take(search.groups.size, order)
    valid = key < jnp.inf
    largest = jnp.finfo(key.dtype).max
    context = Context(
        alpha=algorithm.alpha,
        steepest=progress.steepest,
        largest_diameter=jnp.max(jnp.where(valid, size, 0)),
        widest=jnp.max(setup.domain.upper - setup.domain.lower),
    )
    # A cell where every trial failed competes as if it held the highest value seen.
    level = jnp.where(key < largest, key, jnp.where(trials.highest > -jnp.inf, trials.highest, 0))
    bound = jnp.maximum(level - algorithm.lipschitz(context) * size, -largest)
    valid &= between
    candidates = Candidates(size, jnp.where(valid, bound, jnp.inf), valid, trials.lowest)
    chosen, memory = algorithm.selection(candidates, progress.memory)

    first = progress.iterations == 0
    chosen = valid & (chosen | first)
    bar = jnp.where(chosen, jnp.where(first, largest, key), -jnp.inf)
    agenda = Agenda.of(take(bar, search.groups.rank), search.queue.count)

    full = algorithm.lipschitz(replace(context, alpha=jnp.ones_like(context.alpha)))
    gap = trials.lowest - jnp.min(jnp.where(valid, level - full * size, jnp.inf))
    status = _status(setup, search, between, jnp.where(valid.any(), gap, jnp.inf), chosen.any())
    starts = between & (status == Status.RUNNING)
    progress = replace(
        progress,
        status=status,
        completed=jnp.where(between, progress.iterations, progress.completed),
        iterations=progress.iterations + starts,
        agenda=choose(starts, agenda, progress.agenda),
        memory=choose(starts, memory, progress.memory),
    )
    return replace(search, progress=progress)


def _status(
    setup: Setup, search: Search, between: Bool[Array, ""], gap: Float[Array, ""], has_work: Bool[Array, ""]
) -> Int[Array, ""]:
    trials, progress, layout = search.trials, search.progress, search.layout
    # Later reasons outrank earlier ones.
    status = jnp.where(has_work, jnp.int32(Status.RUNNING), int(Status.EXHAUSTED))
    status = jnp.where(trials.count >= setup.max_evals, int(Status.MAX_EVALS), status)
    for stop in setup.stops:
        status = jnp.where(stop.closes(gap), int(stop.status), status)
    status = jnp.where(progress.first_hit > 0, progress.hit_status, status)
    hopeless = (status != Status.RUNNING) & (trials.lowest == jnp.inf)
    status = jnp.where(hopeless, int(Status.NO_FINITE_VALUE), status)
    status = jnp.where(between | search.batch.starved, status, int(Status.RUNNING))
    full = (trials.count > layout.trials) | (search.queue.count > layout.cells)
    status = jnp.where(full | search.groups.overflowed, int(Status.FULL), status)
    return jnp.where(search.running, status, progress.status)
