"""Which features work together. A request is used, or the user hears of it before any trial."""

from collections.abc import Callable
from typing import Any, NamedTuple

from libre_jax._engine.plan import Plan
from libre_jax._engine.stops import Converged, Stall
from libre_jax._inputs.fields import shape_of_settings
from libre_jax._plan.job import Job
from libre_jax.strategies import ByOutcome, LocalSearch

NEEDS_RESIDUALS = "A covariance needs residuals. Return Outcome(residuals=...)."


class Combination(NamedTuple):
    asked: Any
    """The algorithm as it was given."""
    plan: Plan
    job: Job

    @property
    def descends(self) -> bool:
        return self.plan.descent is not None

    @property
    def constants(self) -> int:
        """How many known Lipschitz constants were given. An estimate counts as one."""
        return len(getattr(self.plan.lipschitz, "constants", [None]))

    def has_stop(self, kind: type) -> bool:
        return any(isinstance(stop, kind) for stop in self.job.stops)

    def descent_ignores(self, part: str) -> bool:
        search = getattr(self.plan.descent, "search", self.plan.descent)
        return part in getattr(search, "_ignores", ())

    @property
    def asks_for_searches(self) -> bool:
        """Whether the user gave a search, and not just `hybrid`'s True or False switches."""
        given = [getattr(self.asked, name, False) for name in ("lines", "evolution")]
        is_chosen = type(getattr(self.asked, "local", ByOutcome())) is not ByOutcome
        others = not isinstance(self.asked, Plan) and (self.asked.searches or self.asked.starts)
        return is_chosen or bool(others) or not all(isinstance(each, bool) for each in given)

    @property
    def lacks_residuals(self) -> bool:
        def needs(search: LocalSearch) -> bool:
            return "residuals" in getattr(search, "search", search)._needs

        return not self.job.form.residuals and any(map(needs, self.plan.searches))


class Rule(NamedTuple):
    """A test, and the message if it is broken. `{0}` in the message is the `Combination`."""

    broken: Callable[[Combination], Any]
    message: str
    needs_form: bool = False
    """Whether it must wait until the objective has shown what it returns."""


REFUSED = (
    Rule(
        lambda c: not c.job.sweeps and shape_of_settings(c.asked),
        "The algorithm holds an array where one number is needed. To run several settings, use "
        "sweep, or jax.vmap around solve. Declare a field that is one value with "
        "strategies.whole().",
    ),
    Rule(
        lambda c: c.job.has_integers and c.plan.needs_vertices,
        "{0.plan.name} needs the values at a cell's vertices, but with an Integer or a Choice "
        "cells are sampled at their centres. Take hybrid(), libre() or direct().",
    ),
    Rule(
        lambda c: not c.job.has_integers and hasattr(c.plan.partition, "_lattice"),
        "This plan was made for an Integer or a Choice, and these variables are all real. Pass the "
        "algorithm that it came from.",
    ),
    Rule(
        lambda c: c.descends if c.job.form.objectives > 1 else c.plan.front_steps is not None,
        "This plan was made for another number of objectives. Pass the algorithm that it came "
        "from.",
        needs_form=True,
    ),
    Rule(
        lambda c: c.constants not in (1, c.job.form.objectives),
        "There are {0.constants} Lipschitz constants, and the number of objectives is "
        "{0.job.form.objectives}. Give one constant, or one for each.",
        needs_form=True,
    ),
    Rule(
        lambda c: c.job.minima and not c.descends,
        "minima lists the ends of descents. Take hybrid() and one objective.",
    ),
    Rule(
        lambda c: c.has_stop(Converged) and not c.descends,
        "The stop Converged waits for a descent, and this run has none. Take hybrid() and one "
        "objective, or another stop.",
    ),
    Rule(
        lambda c: c.has_stop(Stall) and c.job.form.objectives > 1,
        "The stop Stall watches one objective. For a front, give max_evals.",
    ),
    Rule(
        lambda c: c.lacks_residuals,
        'Levenberg-Marquardt needs residuals. Return Outcome(residuals=...), or take local="auto".',
        needs_form=True,
    ),
    Rule(lambda c: c.job.covariance and c.job.traced and not c.job.form.residuals, NEEDS_RESIDUALS),
)

WARNED = (
    # A Python objective shows its shape only in trials that are paid for, which an error would
    # lose.
    Rule(lambda c: c.job.covariance and not c.job.form.residuals, NEEDS_RESIDUALS, needs_form=True),
    Rule(
        lambda c: c.job.form.ranks_constraints and c.descent_ignores("constraints"),
        "The local search that you chose doesn't see constraints, so they only rank the trials. "
        'Take local="sqp" or "auto".',
    ),
    Rule(
        lambda c: c.job.autodiff and (not c.descends or c.descent_ignores("derivatives")),
        "autodiff has no effect: only a descent uses derivatives, with one objective, and this run "
        "has none that does. Take hybrid().",
    ),
    Rule(
        lambda c: c.job.has_integers and c.asked.partition_rule is not c.asked.partition,
        "With an Integer or a Choice, boxes that keep whole numbers together take the place of "
        "this algorithm's partition.",
    ),
    Rule(
        lambda c: c.job.form.objectives > 1 and c.job.form.eq and c.job.tolerance is None,
        "With several objectives, trials meet an Outcome's equality only by chance, so the front "
        "will miss most of its points. Use the equality to eliminate a variable, give it as a "
        "cheap constraint in constraints=, or widen it with feasibility_tol.",
        needs_form=True,
    ),
    Rule(
        lambda c: c.asks_for_searches and not c.descends,
        "The searches that you gave don't run: they need descents, and one objective.",
    ),
)


def check(combination: Combination, unknown_settings: list[str]) -> list[str]:
    """Raises for what can't run. Returns the warnings for what runs without something asked for."""

    def messages(rules: tuple[Rule, ...]) -> list[str]:
        due = (rule for rule in rules if combination.job.knows_form or not rule.needs_form)
        return [rule.message.format(combination) for rule in due if rule.broken(combination)]

    for message in messages(REFUSED):
        raise ValueError(message)
    unused = "The setting {!r} has no effect, since this run's plan has no such part or field."
    return messages(WARNED) + [
        unused.format(name) for name in unknown_settings if combination.job.knows_form
    ]
