"""Functions of sines and exponentials, in 2 to 5 variables."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan2, cos, exp, log, pi, sin, sinc, sqrt, tan
from jaxtyping import Array

from libre_jax._core.arrays import materialized

_ONE_TO_FIVE = np.arange(1.0, 6)


def _radius(x: Array, y: Array) -> Array:
    return sqrt(x**2 + y**2)


def _shubert(x: Array, wave: Callable[[Array], Array] = cos, offset: int = 1) -> Array:
    return jnp.sum(_ONE_TO_FIVE * wave((_ONE_TO_FIVE + offset) * x + _ONE_TO_FIVE))


def _cross(x: Array, y: Array) -> Array:
    return abs(sin(x) * sin(y) * exp(abs(100 - _radius(x, y) / pi))) + 1


def _table(x: Array, y: Array, wave: Callable[[Array], Array] = cos) -> Array:
    return abs(wave(x) * cos(y) * exp(abs(1 - _radius(x, y) / pi)))


def _schaffer(wave: Array, x: Array, y: Array) -> Array:
    return 0.5 + (wave**2 - 0.5) / (1 + 0.001 * (x**2 + y**2)) ** 2


def _branin_valley(x: Array, y: Array) -> Array:
    return (y - 5.1 / (4 * pi**2) * x**2 + 5 / pi * x - 6) ** 2 + 10


def _periodic(x: Array, y: Array) -> Array:
    return 1 + sin(x) ** 2 + sin(y) ** 2 - 0.1 * exp(-(x**2) - y**2)


def _chichinadze(x: Array, y: Array) -> Array:
    waves = 10 * cos(pi * x / 2) + 8 * sin(5 * pi * x)
    return x**2 - 12 * x + 11 + waves - 0.2**0.5 * exp(-0.5 * (y - 0.5) ** 2)


def _giunta(x: Array) -> Array:
    angle = 16 * x / 15 - 1
    return sin(angle) + sin(angle) ** 2 + sin(4 * angle) / 50


def _levy3(x: Array, y: Array) -> Array:
    u, v = (x - 1) / 4, (y - 1) / 4
    return sin(pi * u) ** 2 + u**2 * (1 + 10 * sin(pi * v) ** 2) + v**2


def _levy13(x: Array, y: Array) -> Array:
    along_x = sin(3 * pi * x) ** 2 + (x - 1) ** 2 * (1 + sin(3 * pi * y) ** 2)
    return along_x + (y - 1) ** 2 * (1 + sin(2 * pi * y) ** 2)


def _mishra(x: Array, y: Array, sign: int) -> Array:
    return (sin((cos(x) + cos(y)) ** 2) ** 2 + sign * cos((sin(x) + sin(y)) ** 2) ** 2 + x) ** 2


def _root(x: Array, y: Array) -> Array:
    """The square is rounded on its own, as in the library: at a cusp, its last bit shows."""
    return sqrt(abs(materialized(x**2) + y))


def _odd_square(x: Array, y: Array) -> Array:
    far, near = 2 * jnp.maximum(x - 1, y - 1.3), _radius(x - 1, y - 1.3)
    return -exp(-cos(far) / (2 * pi)) * cos(pi * far) * (1 + 0.02 * near / (near + 0.01))


def _rana(x: Array, y: Array) -> Array:
    s, t = sqrt(abs(y + x + 1)), sqrt(abs(y - x + 1))
    return x * sin(t) * cos(s) + (y + 1) * sin(s) * cos(t)


def _trefethen(x: Array, y: Array) -> Array:
    along_x, along_y = exp(sin(50 * x)) + sin(70 * sin(x)), sin(60 * exp(y)) + sin(sin(80 * y))
    return along_x + along_y - sin(10 * (x + y)) + (x**2 + y**2) / 4


def _ursem3(x: Array, y: Array) -> Array:
    return (abs(y) - 2) / 4 * (cos(2.2 * pi * x) * (3 - abs(x)) + cos(pi * y**2 / 2) * (2 - abs(x)))


def _venter(x: Array) -> Array:
    return x**2 - 100 * cos(x) ** 2 - 100 * cos(x**2 / 30)


FORMULAS: dict[str, Callable[..., Array]] = {
    "AckleyN2": lambda x, y: -200 * exp(-0.02 * _radius(x, y)),
    "AckleyN3": lambda x, y: -200 * exp(-0.02 * _radius(x, y)) + 5 * exp(cos(3 * x) + sin(3 * y)),
    "AckleyN4": lambda x, y: np.exp(-0.2) * _radius(x, y) + 3 * (cos(2 * x) + sin(2 * y)),
    "Adjiman": lambda x, y: cos(x) * sin(y) - x / (y**2 + 1),
    "BartelsConn": lambda x, y: abs(x**2 + y**2 + x * y) + abs(sin(x)) + abs(cos(y)),
    "Bird": lambda x, y: (
        (x - y) ** 2 + exp((1 - sin(x)) ** 2) * cos(y) + exp((1 - cos(y)) ** 2) * sin(x)
    ),
    "Bohachecsky1": lambda x, y: (
        x**2 + 2 * y**2 - 0.3 * cos(3 * pi * x) - 0.4 * cos(4 * pi * y) + 0.7
    ),
    "Bohachecsky2": lambda x, y: x**2 + 2 * y**2 - 0.3 * cos(3 * pi * x) * cos(4 * pi * y) + 0.3,
    "Bohachecsky3": lambda x, y: x**2 + 2 * y**2 - 0.3 * cos(3 * pi * x + 4 * pi * y) + 0.3,
    "Branin01": lambda x, y: _branin_valley(x, y) + (10 - 1.25 / pi) * cos(x),
    "Branin02": lambda x, y: (
        _branin_valley(x, y) + (10 - 1.25 / pi) * cos(x) * cos(y) + log(x**2 + y**2 + 1)
    ),
    "Brent": lambda x, y: (x + 10) ** 2 + (y + 10) ** 2 + exp(-(x**2) - y**2),
    "CarromTable": lambda x, y: -(_table(x, y) ** 2) / 30,
    "Chichinadze": _chichinadze,
    "CrossFunction": lambda x, y: _cross(x, y) ** -0.1,
    "CrossInTray": lambda x, y: -1e-4 * _cross(x, y) ** 0.1,
    "CrosslegTable": lambda x, y: -(_cross(x, y) ** -0.1),
    "CrownedCross": lambda x, y: 1e-4 * _cross(x, y) ** 0.1,
    "Damavandi": lambda x, y: (
        (1 - abs(sinc(x - 2) * sinc(y - 2)) ** 5) * (2 + (x - 7) ** 2 + 2 * (y - 7) ** 2)
    ),
    "Dolan": lambda a, b, c, d, e: (
        (a + 1.7 * b) * sin(a) - 1.5 * c - 0.1 * d * cos(d + e - a) + 0.2 * e**2 - b - 1
    ),
    "DropWave": lambda x, y: -(1 + cos(12 * _radius(x, y))) / (0.5 * (x**2 + y**2) + 2),
    "Easom": lambda x, y: -cos(x) * cos(y) * exp(-((x - pi) ** 2) - (y - pi) ** 2),
    "EggCrate": lambda x, y: x**2 + y**2 + 25 * (sin(x) ** 2 + sin(y) ** 2),
    "Eggholder": lambda x, y: (
        -(y + 47) * sin(sqrt(abs(y + x / 2 + 47))) - x * sin(sqrt(abs(x - (y + 47))))
    ),
    "Giunta": lambda x, y: 0.6 + _giunta(x) + _giunta(y),
    "Hansen": lambda x, y: _shubert(x, offset=-1) * _shubert(y),
    "HelicalValley": lambda x, y, z: (
        100 * ((z - 5 * arctan2(y, x) / pi) ** 2 + (_radius(x, y) - 1) ** 2) + z**2
    ),
    "HolderTable1": lambda x, y: -_table(x, y),
    "HolderTable2": lambda x, y: -_table(x, y, sin),
    "Hosaki": lambda x, y: (1 - 8 * x + 7 * x**2 - 7 / 3 * x**3 + x**4 / 4) * y**2 * exp(-y),
    "Keane": lambda x, y: -((sin(x - y) * sin(x + y)) ** 2) / sqrt(x**2 + y**2 + 1e-10),
    "Levy03": _levy3,
    "Levy05": lambda x, y: (
        _shubert(x, offset=-1) * _shubert(y) + (x + 1.42513) ** 2 + (y + 0.80032) ** 2
    ),
    "Levy13": _levy13,
    "McCormick": lambda x, y: sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1,
    "MieleCantrell": lambda a, b, c, d: (
        (exp(-a) - b) ** 4 + 100 * (b - c) ** 6 + tan(c - d) ** 4 + a**8
    ),
    "Mishra03": lambda x, y: sqrt(abs(cos(_root(x, y)))) + 0.01 * (x + y),
    "Mishra04": lambda x, y: sqrt(abs(sin(_root(x, y)))) + 0.01 * (x + y),
    "Mishra05": lambda x, y: _mishra(x, y, 1) + 0.01 * (x + y),
    "Mishra06": lambda x, y: 0.1 * ((x - 1) ** 2 + (y - 1) ** 2) - log(_mishra(x, y, -1)),
    "OddSquare": _odd_square,
    "Parsopoulos": lambda x, y: cos(x) ** 2 + sin(y) ** 2,
    "PenHolder": lambda x, y: -exp(-1 / _table(x, y)),
    "Periodic": _periodic,
    "Price02": _periodic,
    "Rana": _rana,
    "RosenbrockModified": lambda x, y: (
        74 + 100 * (y - x**2) ** 2 + (1 - x) ** 2 - 400 * exp(-10 * ((x + 1) ** 2 + (y + 1) ** 2))
    ),
    "Schaffer1": lambda x, y: _schaffer(sin(x**2 + y**2), x, y),
    "Schaffer2": lambda x, y: _schaffer(sin(x**2 - y**2), x, y),
    "Schaffer3": lambda x, y: _schaffer(sin(cos(x**2 - y**2)), x, y),
    "Schaffer4": lambda x, y: _schaffer(cos(sin(x**2 - y**2)), x, y),
    "SchmidtVetters": lambda x, y, z: (
        1 / (1 + (x - y) ** 2) + sin((pi * y + z) / 2) + exp(((x + y) / (y + 1e-10) - 2) ** 2)
    ),
    "Shubert01": lambda x, y: _shubert(x) * _shubert(y),
    "Shubert03": lambda x, y: _shubert(x, sin) + _shubert(y, sin),
    "Shubert04": lambda x, y: _shubert(x) + _shubert(y),
    "TestTubeHolder": lambda x, y: -4 * abs(exp(abs(cos((x**2 + y**2) / 200))) * sin(x) * cos(y)),
    "Trefethen": _trefethen,
    "Ursem01": lambda x, y: cos(2 * x) - 3 * cos(y) - x / 2,
    "Ursem03": _ursem3,
    "Ursem04": lambda x, y: 0.75 * cos(pi * x / 2) * (_radius(x, y) - 2),
    "UrsemWaves": lambda x, y: (
        4.7 * cos(3 * x - y**2 * (2 + x)) * sin(2.5 * pi * x) - 0.81 * x**2 - 3.5 * x * y**3
    ),
    "Venter": lambda x, y: _venter(x) + _venter(y),
}
