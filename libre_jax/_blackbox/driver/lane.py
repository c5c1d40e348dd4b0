"""One search of the engine, answered from a run's log of evaluations."""

from libre_jax._blackbox.driver.answers import Answers, Asked
from libre_jax._blackbox.driver.stepper import Stepper
from libre_jax._blackbox.evaluations.log import EvaluationLog
from libre_jax._engine.status import Status


class Lane:
    """An ordinary run has one lane. An asynchronous run has several, which share the log."""

    def __init__(
        self, stepper: Stepper, answers: Answers, log: EvaluationLog, has_stops: bool
    ) -> None:
        self.stepper, self._answers, self._log, self._has_stops = stepper, answers, log, has_stops
        self.status, self.iterations = Status.RUNNING, 0
        self._asked: Asked | None = None
        self._trail: list[bytes] = []

    @property
    def waiting(self) -> list[bytes]:
        """The keys of the points whose values this lane is waiting for."""
        keys = () if self._asked is None else self._answers.keys_of(self._asked)
        return list(filter(self._log.waiting.__contains__, keys))

    @property
    def hit(self) -> bytes | None:
        """The first point that met a stop."""
        number = self.stepper.first_hit
        return self._answers.real([self._trail[number - 1]])[0] if number else None

    def step(self, can_pay: bool = True) -> None:
        """Ask for the next points, or take in those that were asked for."""
        stepper = self.stepper
        if stepper.status != Status.RUNNING:
            self.status = stepper.status
        elif self._asked is None:
            self._asked = self._answers.ask(stepper.points, stepper.query)
        else:
            self._absorb(self._asked, can_pay and self._answers.is_paid(self._asked))

    def _absorb(self, asked: Asked, is_paid: bool) -> None:
        stepper, answers = self.stepper, self._answers
        if is_paid or self._has_stops:
            self._trail[stepper.trials :] = asked.keys
            details = None if stepper.query is None else answers.details(asked, stepper.query)
            moves_of = answers.moves_of if self._log.rounding.moved else None
            stepper.advance(answers.rows(asked.keys), details, moves_of)
        self._asked = None
        if is_paid:
            self.iterations = max(self.iterations, stepper.iterations)
        elif stepper.trials or not self._has_stops:
            self.status = stepper.hit_status if stepper.first_hit else Status.MAX_EVALS
