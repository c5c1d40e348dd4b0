"""Parameter estimation in ecology, epidemiology and pharmacology."""

import numpy as np
from jaxtyping import Float

from libre_jax._studies.tasks.families.applied.integration import runge_kutta
from libre_jax._studies.tasks.families.applied.model import frozen_random, model

# fmt: off
PELTS = np.array([
    [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
     40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7],
    [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
     8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6],
]).T
# fmt: on
"""Thousands of hare and lynx pelts that the Hudson's Bay Company took from 1900 to 1920."""


@model([(0.1, 1.5), (0.005, 0.1)] * 2 + [(10, 60), (1, 15)], 2.01868497, "found")
def lynx_hare(x: Float[np.ndarray, "6"]) -> float:
    """Fit the Lotka-Volterra equations to `PELTS`, by the squared errors of the logarithms.

    The variables are the four rates and the two first populations. Wrong periods are local minima.
    """
    birth, predation, death, growth, *start = x.tolist()

    def slope(_: float, hares: float, lynxes: float) -> tuple[float, float]:
        return hares * (birth - predation * lynxes), lynxes * (growth * hares - death)

    return np.sum(np.log(runge_kutta(slope, start, range(20), 1, 4) / PELTS) ** 2)


_PUPILS = 763
_IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])


@model([(0.5, 8), (0.2, 4), (0.2, 4), (0.1, 2), (-2, 1)], 11.9534994, "found")
def influenza(x: Float[np.ndarray, "5"]) -> float:
    """Fit an SEIR model with a stage in bed to an outbreak, by the squared errors of square roots.

    The variables are the four rates and the decimal logarithm of the first number infected. The
    counts are from "Influenza in a boarding school", British Medical Journal 1 (1978), 587.
    """
    contact, onset, confinement, recovery, log_infected = x.tolist()

    def slope(
        _: float, susceptible: float, exposed: float, infectious: float, in_bed: float
    ) -> tuple[float, ...]:
        caught = contact * susceptible * infectious / _PUPILS
        ill, confined = onset * exposed, confinement * infectious
        return -caught, caught - ill, ill - confined, confined - recovery * in_bed

    start = _PUPILS - 10**log_infected, 0, 10**log_infected, 0
    in_bed = runge_kutta(slope, start, range(14), 1, 4)[1:, 3]
    return np.sum((np.sqrt(in_bed) - np.sqrt(_IN_BED)) ** 2)


HOURS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
_DOSE, _DETECTION_LIMIT = 100, 0.05


def concentrations(x: Float[np.ndarray, "6"]) -> Float[np.ndarray, " hours"]:
    """Solve the two-compartment model of an oral dose at `HOURS`, as a sum of exponentials."""
    absorption, elimination, outward, inward, volume = 10 ** x[:5]
    total = elimination + outward + inward
    spread = np.sqrt(total**2 - 4 * elimination * inward)
    rates = np.array([absorption, (total + spread) / 2, (total - spread) / 2])
    weights = (inward - rates) / np.prod(rates - rates[:, None] + np.eye(3), axis=1)
    decays = np.exp(-rates[:, None] * np.maximum(HOURS - x[5], 0))
    return _DOSE * absorption / volume * weights @ decays


_MEASURED = concentrations(np.r_[np.log10([1.8, 0.2, 0.45, 0.15, 12]), 0.35])
_MEASURED *= frozen_random(1).lognormal(0, 0.05, len(HOURS))


@model([(-1, 1), (-2, 0.3), (-2, 0.5), (-2, 0.5), (0.3, 2), (0, 1.2)], 0.0397071112, "found")
def oral_dose(x: Float[np.ndarray, "6"]) -> float:
    """Fit a two-compartment model to synthetic concentrations of a drug, on a log scale.

    The variables are the decimal logarithms of four rates and a volume, and a lag, which makes
    kinks.
    """
    ratios = (concentrations(x) + _DETECTION_LIMIT) / (_MEASURED + _DETECTION_LIMIT)
    return np.sum(np.log(ratios) ** 2)
