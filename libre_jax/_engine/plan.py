"""All that a run does, with every setting."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx

from libre_jax._engine import parts
from libre_jax._engine.algorithm import DividingRules
from libre_jax.strategies import Descents, Explorer, LocalSearch
from libre_jax.strategies._searches.front_steps import FrontSteps
from libre_jax.strategies._starts.base import Start


class Plan(DividingRules):
    """What a run does, with nothing left to choose. Every result has one as its `plan`.

    Print it to see each part with its settings. Passed as `algorithm`, with the same other
    arguments, it makes the same trials.

    Attributes:
        partition: How the box is covered with cells, and how a cell is divided.
        lipschitz: The estimate of the Lipschitz constant.
        bound: The lower bound on a cell.
        selection: The choice of the cells to divide.
        alpha: The weight on the estimate.
        tightness: With several objectives, how a cell's bounds become one number.
        normalize: With several objectives, whether each is divided by its range.
        name: That of the preset from which the plan was made.
        descent: The search that goes downhill from each start, or None.
        explorers: The searches that alternate with the descent.
        starts: The rules that say where descents begin.
        schedule: The rule that shares the trials between searches and divisions.
        descends_first: Whether a search starts from the centre before the box is covered or
            divided.
        front_steps: With several objectives, the steps that replace all searches, or None.
    """

    normalize: bool = eqx.field(default=False, static=True)
    name: str = eqx.field(default="custom", static=True)
    descent: LocalSearch | None = None
    explorers: tuple[Explorer, ...] = ()
    starts: tuple[Start, ...] = ()
    schedule: Descents = eqx.field(default_factory=Descents)
    descends_first: bool = eqx.field(default=False, static=True)
    front_steps: FrontSteps | None = None

    @property
    def searches(self) -> tuple[LocalSearch, ...]:
        """The descent, and then each explorer's search."""
        others = (explorer.search for explorer in self.explorers)
        return () if self.descent is None else (self.descent, *others)

    def changed(self, settings: Mapping[str, Any]) -> Self:
        """A copy with other settings, each named as it is printed: `{"Descents.share": 0.4}`.

        A field of the plan itself, such as `alpha` or `explorers`, has no prefix. In `sweep` a
        number may be an array, to run each of its values.
        """
        plan, unknown = parts.changed(self, settings)
        if unknown:
            raise ValueError(
                f"The plan has no setting {unknown[0]!r}. {parts.nearest(self, unknown[0])}"
            )
        return plan

    def __repr__(self) -> str:
        rows: list[tuple[str, Any]] = [("partition", self.partition_rule)]
        rows += [
            (name, getattr(self, name)) for name in ("lipschitz", "alpha", "bound", "selection")
        ]
        if self.descent is None:
            rows += [("tightness", self.tightness), ("normalize", self.normalize)]
        else:
            rows += [("descent", self.descent), *(("explorer", each) for each in self.explorers)]
            rows += [*(("start", each) for each in self.starts), ("schedule", self.schedule)]
            rows.append(("descends_first", self.descends_first))
        if self.front_steps is not None:
            rows.append(("front_steps", self.front_steps))
        lines = (parts.line(name, part) for name, part in rows)
        return "\n".join([f"Plan of {self.name}", *lines])

    @property
    def has_descents(self) -> bool:
        return self.descent is not None

    @property
    def proposes_rounds(self) -> bool:
        return self.descent is not None or self.front_steps is not None

    @property
    def head_start(self) -> int:
        return 0 if self.descent is None else self.schedule.head_start

    @property
    def survey(self) -> int:
        return sum(start.first_trials for start in self.starts)
