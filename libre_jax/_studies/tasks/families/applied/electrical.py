"""Semiconductor models and power generation."""

import numpy as np
from jaxtyping import Float

from libre_jax._studies.tasks.families.applied.model import model

# fmt: off
_VOLTS = np.array([
    -0.2057, -0.1291, -0.0588, 0.0057, 0.0646, 0.1185, 0.1678, 0.2132, 0.2545, 0.2924, 0.3269,
    0.3585, 0.3873, 0.4137, 0.4373, 0.4590, 0.4784, 0.4960, 0.5119, 0.5265, 0.5398, 0.5521,
    0.5633, 0.5736, 0.5833, 0.5900,
])
_AMPERES = np.array([
    0.7640, 0.7620, 0.7605, 0.7605, 0.7600, 0.7590, 0.7570, 0.7570, 0.7555, 0.7540, 0.7505,
    0.7465, 0.7385, 0.7280, 0.7065, 0.6755, 0.6320, 0.5730, 0.4990, 0.4130, 0.3165, 0.2120,
    0.1035, -0.0100, -0.1230, -0.2100,
])
# fmt: on
_THERMAL_VOLTAGE = 1.3806503e-23 * 306.15 / 1.60217646e-19


@model([(0, 1), (0, 1), (0, 0.5), (0, 100), (1, 2)], 9.860219e-4, "published")
def solar_cell(x: Float[np.ndarray, "5"]) -> float:
    """Fit the single-diode model to the RTC France cell at 33 C, by the root mean square error.

    The saturation current is in microamperes. The data are from T. Easwarakhanthan and others,
    International Journal of Solar Energy 4 (1986).
    """
    photocurrent, saturation, series, shunt, ideality = x
    junction = _VOLTS + series * _AMPERES
    diode = 1e-6 * saturation * np.expm1(junction / (ideality * _THERMAL_VOLTAGE))
    return np.sqrt(np.mean((photocurrent - diode - junction / shunt - _AMPERES) ** 2))


_READINGS = np.array(
    [
        [0.485, 0.752, 0.869, 0.982],
        [0.369, 1.254, 0.703, 1.455],
        [5.2095, 10.0677, 22.9274, 20.2153],
        [23.3037, 101.779, 111.461, 191.267],
        [28.5132, 111.8467, 134.3884, 211.4823],
    ]
)


@model([(0, 10)] * 9, 0.0, "published")
def transistor(x: Float[np.ndarray, "9"]) -> float:
    """Solve the nine Ebers-Moll equations of a transistor, by log(1 + their sum of squares).

    Without the logarithm, random points are so high that every target would be trivial.
    """
    g1, g2, g3, g4, g5 = _READINGS
    coupling, drop = 1 - x[0] * x[1], g1 - 1e-3 * g3 * x[6]
    forward = coupling * x[2] * np.expm1(x[4] * (drop - 1e-3 * g5 * x[7])) - g5 + g4 * x[1]
    reverse = coupling * x[3] * np.expm1(x[5] * (drop - g2 + 1e-3 * g4 * x[8])) - g5 * x[0] + g4
    return np.log1p(forward @ forward + reverse @ reverse + (x[0] * x[2] - x[1] * x[3]) ** 2)


_UNITS = np.repeat(
    [
        (0, 680, 0.00028, 8.10, 550, 300, 0.035),
        (0, 360, 0.00056, 8.10, 309, 200, 0.042),
        (0, 360, 0.00056, 8.10, 307, 200, 0.042),
        (60, 180, 0.00324, 7.74, 240, 150, 0.063),
        (40, 120, 0.00284, 8.60, 126, 100, 0.084),
        (55, 120, 0.00284, 8.60, 126, 100, 0.084),
    ],
    [1, 1, 1, 6, 2, 2],
    axis=0,
)
"""Each generator's limits in MW, its three cost coefficients, and its ripple's height and rate."""
_DEMAND, _PENALTY = 1800, 50


@model([(low, high) for low, high in _UNITS[1:, :2].tolist()], 17963.829, "published")
def dispatch(x: Float[np.ndarray, "12"]) -> float:
    """Return the hourly cost of 13 generators with valve points that meet a demand of 1,800 MW.

    The first supplies what the others leave, with a penalty beyond its limits. See N. Sinha,
    R. Chakrabarti and P. Chattopadhyay, IEEE Transactions on Evolutionary Computation 7 (2003).
    """
    low, high, quadratic, linear, fixed, ripple, rate = _UNITS.T
    power = np.concatenate([[_DEMAND - x.sum()], x])
    costs = (
        (quadratic * power + linear) * power + fixed + ripple * abs(np.sin(rate * (low - power)))
    )
    return costs.sum() + _PENALTY * max(low[0] - power[0], power[0] - high[0], 0)
