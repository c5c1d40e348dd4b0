"""Sound, radar, antennas, filters and optical coatings."""

import numpy as np
from jaxtyping import Float
from numpy import pi

from libre_jax._studies.tasks.families.applied.model import model

_PHASES = 2 * pi * np.arange(101) / 100


def _sound(x: Float[np.ndarray, "6"]) -> Float[np.ndarray, " samples"]:
    wave = np.zeros_like(_PHASES)
    for amplitude, frequency in x.reshape(3, 2)[::-1]:
        wave = amplitude * np.sin(frequency * _PHASES + wave)
    return wave


_TONE = _sound(np.array([1, 5, -1.5, 4.8, 2, 4.9]))


@model([(-6.4, 6.35)] * 6, 0.0, "exact")
def fm_sound(x: Float[np.ndarray, "6"]) -> float:
    """Match a synthetic tone with three nested oscillators, by the sum of squared errors.

    It is the first of S. Das and P. Suganthan's real-world problems for CEC 2011.
    """
    return np.sum((_sound(x) - _TONE) ** 2)


_PULSES = 8
_LAG, _END = np.ogrid[1 : 2 * _PULSES, 1 : _PULSES + 1]
_OVERLAPS, _START = _END > _LAG // 2, np.minimum(abs(_LAG - _END), _PULSES)


@model([(0, 2 * pi)] * _PULSES, 0.385442722, "found")
def radar(x: Float[np.ndarray, "8"]) -> float:
    """Return the largest sample of the autocorrelation of a polyphase radar code.

    The variables are phase differences.
    """
    phases = np.concatenate([[0], x.cumsum()])
    samples = (_OVERLAPS * np.cos(phases[_END] - phases[_START])).sum(axis=1)
    samples[1::2] += 0.5
    return np.abs(samples).max()


_SINES = np.linspace(0.12, 1, 250)


@model([(0.25, 1.25)] * 8, -21.7799579, "found")
def antenna(x: Float[np.ndarray, "8"]) -> float:
    """Return the peak sidelobe, in decibels, of a symmetric line of 16 equally fed elements.

    The variables are the gaps from the middle outward, in wavelengths. The sizes are made up.
    """
    positions = x.cumsum() - x[0] / 2
    return 20 * np.log10(np.abs(np.cos(2 * pi * positions[:, None] * _SINES).mean(axis=0)).max())


FREQUENCIES = np.linspace(0, pi, 81)
WANTED_GAIN = np.interp(FREQUENCIES / pi, [0.25, 0.32, 0.5, 0.57], [0, 1, 1, 0])
_DELAY = np.exp(-1j * FREQUENCIES)


@model([(0, pi)] * 4 + [(0, 0.99)] * 2, 0.393474018, "found")
def iir_filter(x: Float[np.ndarray, "6"]) -> float:
    """Fit the magnitude of two second-order sections to a made-up pass band, by least squares.

    The variables are the angles of two zeros on the unit circle, and the angles and radii of two
    poles. The best gain is solved for.
    """
    angles, radii = x[:4, None], np.concatenate([[1, 1], x[4:]])[:, None]
    factors = np.abs(1 - 2 * radii * np.cos(angles) * _DELAY + (radii * _DELAY) ** 2)
    gain = factors[0] * factors[1] / (factors[2] * factors[3])
    return np.sum((gain * (gain @ WANTED_GAIN) / (gain @ gain) - WANTED_GAIN) ** 2)


WAVELENGTHS = np.linspace(400, 700, 31)
INDICES = np.array([1.52, *[2.35, 1.38] * 3, 1])
"""The refractive indices from the glass, through the layers, to the air."""
_FRESNEL = np.diff(INDICES) / (INDICES[1:] + INDICES[:-1])


@model([(0, 200)] * 6, 0.0846218741, "found")
def coating(x: Float[np.ndarray, "6"]) -> float:
    """Return the mean percentage of visible light that glass with six thin layers reflects.

    The variables are thicknesses in nanometres. The design is made up.
    """
    round_trips = np.exp(-4j * pi * (INDICES[1:-1] * x)[:, None] / WAVELENGTHS)
    reflected = _FRESNEL[0]
    for interface, round_trip in zip(_FRESNEL[1:], round_trips, strict=True):
        returning = reflected * round_trip
        reflected = (interface + returning) / (1 + interface * returning)
    return 100 * np.mean(np.abs(reflected) ** 2)
