"""Models of environmental time series."""

import numpy as np
from jaxtyping import Float

from libre_jax._studies.tasks.families.applied.model import frozen_random, model

_DAYS, _EVAPORATION = 180, 2.5
_RAIN = frozen_random(2).exponential(12, _DAYS) * (frozen_random(3).rand(_DAYS) < 0.35)


def _streamflow(x: Float[np.ndarray, "5"]) -> Float[np.ndarray, " days"]:
    depth, shape, quick_share, slow_rate, quick_rate = x.tolist()
    capacity, flows = depth / (1 + shape), []
    soil, slow, first, second, third = capacity / 2, 0.0, 0.0, 0.0, 0.0
    for rain in _RAIN.tolist():
        if rain:
            unfilled = (1 - soil / capacity) ** (1 / (1 + shape)) - rain / depth
            wetted = capacity * (1 - max(unfilled, 0) ** (1 + shape))
            runoff, soil = rain - (wetted - soil), wetted
            first += quick_share * runoff
            slow += (1 - quick_share) * runoff
        soil *= 1 - _EVAPORATION / capacity
        second += quick_rate * first
        third += quick_rate * second
        flows.append(quick_rate * third + slow_rate * slow)
        kept = 1 - quick_rate
        first, second, third, slow = (
            kept * first,
            kept * second,
            kept * third,
            (1 - slow_rate) * slow,
        )
    return np.array(flows)


_GAUGED = _streamflow(np.array([180, 0.6, 0.7, 0.03, 0.45]))
_GAUGED *= frozen_random(4).lognormal(0, 0.1, _DAYS)


@model([(20, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)], 0.0387051335, "found")
def catchment(x: Float[np.ndarray, "5"]) -> float:
    """Calibrate HYMOD to synthetic rain and flow, by one less the Nash-Sutcliffe efficiency.

    A soil store spills into three quick reservoirs and a slow one.
    """
    return np.mean((_streamflow(x) - _GAUGED) ** 2) / _GAUGED.var()


TIMES = np.sort(frozen_random(5).uniform(0, 20, 40))
SERIES = np.exp(np.sin(2 * np.pi * TIMES / 2.7)) * (1 + 0.3 * np.sin(TIMES / 4)) - 1.3
SERIES += frozen_random(6).normal(0, 0.15, len(TIMES))
_LAGS = TIMES - TIMES[:, None]


@model([(-1, 1), (0.3, 2.5), (1, 8), (-1.3, 0.3)], 12.6874576, "found")
def gaussian_process(x: Float[np.ndarray, "4"]) -> float:
    """Return the negative log marginal likelihood of a synthetic, nearly periodic series.

    The variables are the amplitude, decay time, period and noise, all but the period as decimal
    logarithms.
    """
    amplitude, decay, period, noise = 10 ** x[0], 10 ** x[1], x[2], 10 ** x[3]
    kernel = np.exp(-0.5 * (_LAGS / decay) ** 2 - 2 * np.sin(np.pi * _LAGS / period) ** 2)
    factor = np.linalg.cholesky(amplitude**2 * kernel + noise**2 * np.eye(len(TIMES)))
    whitened = np.linalg.solve(factor, SERIES)
    return whitened @ whitened / 2 + np.log(np.sqrt(2 * np.pi) * factor.diagonal()).sum()
