"""Why a run ended, and what to do next."""

from enum import IntEnum


class Status(IntEnum):
    """The codes in `Result.status`."""

    RUNNING = 0
    NEAR_MINIMIZER = 1
    TARGET = 2
    GAP = 3
    MAX_EVALS = 4
    EXHAUSTED = 5
    NO_FINITE_VALUE = 6
    FULL = 7

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.RUNNING: "The run has not ended.",
    Status.NEAR_MINIMIZER: "A trial came near the known minimizer.",
    Status.TARGET: "A trial reached the target value.",
    Status.GAP: "The best value is within epsilon of the least lower bound.",
    Status.MAX_EVALS: "The budget of trials is used up. Raise max_evals to search further.",
    Status.EXHAUSTED: (
        "No cell is left to divide: the selection chose none, or all are at the smallest size."
    ),
    Status.NO_FINITE_VALUE: "No value was finite. Check the objective and the bounds.",
    Status.FULL: "The arrays filled up before the run ended.",
}
