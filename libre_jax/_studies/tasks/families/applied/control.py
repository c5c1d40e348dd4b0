"""Optimal control of reactors, and the tuning of a controller and of a damper."""

import math
from collections import deque

import numpy as np
from jaxtyping import Float

from libre_jax._studies.tasks.families.applied.integration import runge_kutta
from libre_jax._studies.tasks.families.applied.model import model


def _tank(coolant: float, heat: float, reactant: float, _: float) -> tuple[float, ...]:
    reaction = (reactant + 0.5) * math.exp(25 * heat / (heat + 2))
    cost = heat * heat + reactant * reactant + 0.1 * coolant * coolant
    return reaction - (2 + coolant) * (heat + 0.25), 0.5 - reactant - reaction, cost


@model([(0, 5)] * 13, 0.135580496, "found")
def stirred_tank(x: Float[np.ndarray, "13"]) -> float:
    """Steer a stirred tank to its steady state at a quadratic cost, with 13 flows of coolant.

    Letting the reaction ignite is a local minimum.
    """
    return runge_kutta(_tank, (0.09, 0.09, 0), x.tolist(), 0.78 / len(x), 5)[-1, 2]


def _batch(kelvin: float, reactant: float, product: float) -> tuple[float, float]:
    arrhenius = math.exp(-2500 / kelvin)
    formed = 4000 * arrhenius * reactant * reactant
    return -formed, formed - 620000 * arrhenius * arrhenius * product


@model([(298, 398)] * 10, -0.610070181, "found")
def batch_reactor(x: Float[np.ndarray, "10"]) -> float:
    """Return minus the yield of B in the reactions A -> B -> C, under ten temperatures in turn."""
    return -runge_kutta(_batch, (1, 0), x.tolist(), 1 / len(x), 4)[-1, 1]


@model([(0, 4), (0, 2), (0, 4)], 6.27007768, "found")
def pid(x: Float[np.ndarray, "3"]) -> float:
    """Tune a PID controller's gains by the integral of time times the absolute error of a step.

    The plant is made up: three lags and a dead time of a second each, behind an actuator that
    saturates.
    """
    proportional, integral, derivative = x.tolist()
    step, delayed = 0.1, deque([0.0] * 10)
    lag = -math.expm1(-step)
    first = second = output = change = accumulated = cost = 0.0
    for tick in range(250):
        error = 1 - output
        accumulated += error * step
        cost += tick * abs(error)
        command = proportional * error + integral * accumulated - derivative * change / step
        delayed.append(min(max(command, -2), 2))
        first += lag * (delayed.popleft() - first)
        second += lag * (first - second)
        output += (change := lag * (second - output))
    return cost * step**2


MASS_RATIO = 0.1
_FORCING = np.linspace(0.4, 1.7, 1000)


@model([(0.5, 1.5), (0.01, 0.6)], 4.58911706, "found")
def absorber(x: Float[np.ndarray, "2"]) -> float:
    """Return the peak response of an undamped machine that carries a tuned mass damper.

    The variables are the damper's frequency and damping ratios.
    """
    tuning, damping = x
    link, squared = tuning**2 + 2j * damping * tuning * _FORCING, _FORCING**2
    return 1 / np.abs(1 - squared - MASS_RATIO * squared * link / (link - squared)).min()
