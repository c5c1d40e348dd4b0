"""The values of several objectives as users pass them."""

from typing import Any

import numpy as np
from jaxtyping import Float


def as_rows(values: Any) -> Float[np.ndarray, "k m"]:
    """From one point, a row for each point, or the one front of a sweep."""
    rows = np.atleast_2d(np.asarray(values, float))
    if np.prod(rows.shape[:-2]) != 1:
        raise ValueError(
            f"The values have shape {rows.shape}. Give one front, a row for each point."
        )
    return rows.reshape(rows.shape[-2:])


def finite_rows(values: Any) -> Float[np.ndarray, "k m"]:
    rows = as_rows(values)
    return rows[np.isfinite(rows).all(axis=1)]
