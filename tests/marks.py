import pytest


def for_ci(cases, kept):
    """A test's cases, of which CI has time for those that `kept` accepts."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*row, marks=() if kept(*row) else pytest.mark.exhaustive) for row in rows]
