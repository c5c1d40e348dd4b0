"""Functions of one variable."""

from collections.abc import Callable

from jax.numpy import cos, exp, log, pi, sin, where
from jaxtyping import Array

FORMULAS: dict[str, Callable[[Array], Array]] = {
    "Forretal08": lambda x: (6 * x - 2) ** 2 * sin(12 * x - 4),
    "Grlee12": lambda x: sin(10 * pi * x) / (2 * x) + (x - 1) ** 4,
    "Problem02": lambda x: sin(x) + sin(10 / 3 * x),
    "Problem03": lambda x: -sum((k * sin((k + 1) * x + k) for k in range(1, 7)), 0 * x),
    "Problem04": lambda x: -(16 * x**2 - 24 * x + 5) * exp(-x),
    "Problem05": lambda x: (3 * x - 1.4) * sin(18 * x),
    "Problem06": lambda x: -(x + sin(x)) * exp(-(x**2)),
    "Problem07": lambda x: sin(x) + sin(10 / 3 * x) + log(x) - 0.84 * x + 3,
    "Problem08": lambda x: -sum((k * cos((k + 1) * x + k) for k in range(1, 7)), 0 * x),
    "Problem09": lambda x: sin(x) + sin(2 / 3 * x),
    "Problem10": lambda x: -x * sin(x),
    "Problem11": lambda x: 2 * cos(x) + cos(2 * x),
    "Problem12": lambda x: sin(x) ** 3 + cos(x) ** 3,
    "Problem13": lambda x: -(x ** (2 / 3)) - (1 - x**2) ** (1 / 3),
    "Problem14": lambda x: -exp(-x) * sin(2 * pi * x),
    "Problem15": lambda x: (x - 2) * (x - 3) / (x**2 + 1),
    "Problem18": lambda x: where(x <= 3, (x - 2) ** 2, 2 * log(where(x <= 3, 1, x - 2)) + 1),
    "Problem20": lambda x: (sin(x) - x) * exp(-(x**2)),
    "Problem21": lambda x: x * (sin(x) + cos(2 * x)),
    "Problem22": lambda x: exp(-3 * x) - sin(x) ** 3,
}
