"""The engine's steps, joined to a traced objective."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from libre_jax._core.indexing import take
from libre_jax._core.loops import straight_line
from libre_jax._core.trials import Request
from libre_jax._drivers.masked import in_lanes, masked_map
from libre_jax._drivers.objective import Args, Objective
from libre_jax._engine.searches.phases import Details, Query
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.turn.stages import begin, opening, turn
from libre_jax._inputs.traceable import Traceable


class Case(eqx.Module):
    """One problem's data, and how to search it."""

    traceable_setup: Traceable[Setup]
    traceable_args: Args

    @property
    def setup(self) -> Setup:
        return self.traceable_setup.tree()

    def begin(self, objective: Objective, search: Search, where: Bool[Array, ""]) -> Search:
        with straight_line(search.layout.is_straight):
            return self._begin(objective, search, where)

    def _begin(self, objective: Objective, search: Search, where: Bool[Array, ""]) -> Search:
        request = opening(self.setup, search)
        kept = search.layout.form.kept
        if not self.setup.plan.survey:
            rows = self._rows(objective, request.points, request.valid & where, kept)
            return begin(self.setup, search, request, rows, where)
        # Where all lanes have the same points, what depends on those alone is computed once.
        x = (objective.domain or self.setup.domain).from_unit(request.points)
        rows = in_lanes(
            lambda: jax.vmap(partial(objective.row, self.traceable_args))(x)[:, :kept], where
        )
        return begin(self.setup, search, request, rows, where)

    def turn(self, objective: Objective, search: Search) -> Search:
        with straight_line(search.layout.is_straight):
            return self._turn(objective, search)

    def _turn(self, objective: Objective, search: Search) -> Search:
        request, query, kept = (
            search.request,
            search.progress.local.query,
            search.layout.form.kept,
        )
        if query is None:
            return turn(
                self.setup, search, self._rows(objective, request.points, request.valid, kept), None
            )
        rows, details = self._answered(objective, request, query)
        return turn(self.setup, search, rows[:, :kept], details)

    def _answered(
        self, objective: Objective, request: Request, query: Query
    ) -> tuple[Float[Array, "width size"], Details]:
        """The request's rows and the query's details. A point in both is evaluated once."""
        form, count = objective.form, len(query.points)
        own = request.valid & (request.source >= count)
        plain = query.needed & ~query.derived if form.derived else query.needed
        points = jnp.concatenate([query.points, request.points])
        rows = self._rows(objective, points, jnp.concatenate([plain, own]), form.size)
        queried, requested, derivatives = rows[:count], rows[count:], None
        if form.derived:
            x = self.setup.domain.from_unit(query.points)
            derived, derivatives = masked_map(
                partial(objective.derived, self.traceable_args), x, query.derived
            )
            queried = jnp.where(query.derived[:, None], derived, queried)
            derivatives = self.setup.domain.per_unit(derivatives, x)
        requested = jnp.where(own[:, None], requested, take(queried, request.source))
        return requested, Details(None, queried, derivatives)

    def _rows(
        self,
        objective: Objective,
        points: Float[Array, "k d"],
        needed: Bool[Array, " k"],
        length: int,
    ) -> Float[Array, "k length"]:
        x = self.setup.domain.from_unit(points)
        return masked_map(lambda x: objective.row(self.traceable_args, x)[:length], x, needed)
