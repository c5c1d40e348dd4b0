"""Why a run ended, and what to do next."""

from enum import IntEnum


class Status(IntEnum):
    """The codes in a result's `status`. Each member's `advice` says what it means."""

    RUNNING = 0
    NEAR_MINIMIZER = 1
    TARGET = 2
    GAP = 3
    MAX_EVALS = 4
    EXHAUSTED = 5
    NO_FINITE_VALUE = 6
    FULL = 7
    MAX_TIME = 8
    CALLBACK = 9
    INFEASIBLE = 10
    CONVERGED = 11
    STALLED = 12
    ALL_TRIED = 13
    TOO_FEW_POINTS = 14
    UNDERFLOW = 15
    UNDECIDED = 16

    @property
    def advice(self) -> str:
        """The reason in words, with what to do next."""
        return _ADVICE[self]


MET = Status.NEAR_MINIMIZER, Status.TARGET, Status.GAP, Status.CONVERGED, Status.STALLED
"""What counts as success for a run with a stop."""
SPENT = Status.MAX_EVALS, Status.MAX_TIME, Status.EXHAUSTED, Status.ALL_TRIED, Status.CONVERGED
"""What counts as success for a run without one."""

UNUSABLE = Status.NO_FINITE_VALUE, Status.INFEASIBLE, Status.TOO_FEW_POINTS, Status.UNDERFLOW
"""With these, the point in a result solves nothing."""

_ADVICE = {
    Status.RUNNING: "The run has not ended.",
    Status.NEAR_MINIMIZER: "A trial came near the known minimizer.",
    Status.TARGET: "A trial reached the target value.",
    Status.GAP: (
        "The best value is within epsilon of the least lower bound. That is a proof only with a "
        "true Lipschitz constant, no constraints and no failed trial."
    ),
    Status.CONVERGED: "A descent has converged at the best point, and trials around it confirm it.",
    Status.UNDECIDED: (
        "A descent has ended at the best point, but trials around it can't confirm a minimum: the "
        "values are noisy, flat or jagged there, or trials fail. Give the objective more digits, "
        "or search on with another stop."
    ),
    Status.STALLED: "The search has stalled: its last trials gained nothing worth having.",
    Status.ALL_TRIED: "The variables have finitely many points, and all were tried.",
    Status.MAX_EVALS: "The budget of trials is used up. Raise max_evals to search further.",
    Status.EXHAUSTED: (
        "Nothing is left to try: the selection chose no cell, or all are at the smallest size, or "
        "a run that only descends has no further start."
    ),
    Status.NO_FINITE_VALUE: "No value was finite. Check the objective and the bounds.",
    Status.TOO_FEW_POINTS: (
        "So many residuals are masked that fewer are left than there are variables, so x is "
        "arbitrary. Check this problem's data."
    ),
    Status.UNDERFLOW: (
        "The residuals are so small that their squares are 0 in float32, so x is arbitrary. Scale "
        "them up, or enable 64-bit JAX."
    ),
    Status.FULL: "The arrays filled up before the run ended.",
    Status.MAX_TIME: "The time is used up. Raise max_time to search further.",
    Status.CALLBACK: "The callback ended the run.",
    Status.INFEASIBLE: (
        "No feasible point was found; x is the one that came closest. Check the constraints, "
        "narrow the bounds, or raise max_evals or feasibility_tol."
    ),
}
