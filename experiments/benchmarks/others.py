"""scipy's and NLopt's DIRECT at their fastest: on objectives that numba has compiled.

Each takes a compiled `fun(x, data)`, stops at the value `HIT`, and returns its point and trials.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import nlopt
import numba
import numpy as np
from numba.types import CPointer, float64, uint32
from scipy import optimize
from timing import timed

HIT = -1e9
EPSILON = 1e-4
"""That of scipy and `direct()`. With its own 0, NLopt stalls on nearly half of class 2."""
Found = tuple[np.ndarray, int]


def scipy_direct(fun: Any, bounds: np.ndarray, data: np.ndarray, budget: int) -> Found:
    limits = {"maxfun": budget, "maxiter": budget, "f_min": HIT, "vol_tol": 0, "len_tol": 0}
    result = optimize.direct(fun, bounds.tolist(), args=(data,), locally_biased=False, **limits)
    return result.x, result.nfev


def nlopt_direct(fun: Any, bounds: np.ndarray, data: np.ndarray, budget: int) -> Found:
    optimizer = nlopt.opt(nlopt.GN_DIRECT, len(bounds))
    optimizer.set_lower_bounds(bounds[:, 0])
    optimizer.set_upper_bounds(bounds[:, 1])
    optimizer.set_min_objective(lambda x, gradient: fun(x, data))
    optimizer.set_param("magic_eps", EPSILON)
    optimizer.set_stopval(HIT / 2)
    optimizer.set_maxeval(budget)
    return optimizer.optimize(bounds.mean(axis=1)), optimizer.get_numevals()


_C = ctypes.CDLL(nlopt._nlopt.__file__)
_C.nlopt_create.restype = ctypes.c_void_p


def nlopt_direct_in_c(fun: Any, bounds: np.ndarray, data: np.ndarray, budget: int) -> Found:
    """Through NLopt's C interface, so that no trial passes through Python."""
    (lower, upper), x = bounds.T.copy(), bounds.mean(axis=1)
    optimizer = ctypes.c_void_p(_C.nlopt_create(nlopt.GN_DIRECT, len(x)))
    _C.nlopt_set_lower_bounds(optimizer, lower.ctypes)
    _C.nlopt_set_upper_bounds(optimizer, upper.ctypes)
    _C.nlopt_set_min_objective(optimizer, _callback(fun, len(data)).ctypes, data.ctypes)
    _C.nlopt_set_param(optimizer, b"magic_eps", ctypes.c_double(EPSILON))
    _C.nlopt_set_stopval(optimizer, ctypes.c_double(HIT / 2))
    _C.nlopt_set_maxeval(optimizer, budget)
    code = _C.nlopt_optimize(optimizer, x.ctypes, ctypes.byref(ctypes.c_double()))
    trials = _C.nlopt_get_numevals(optimizer)
    _C.nlopt_destroy(optimizer)
    if code < 0:
        raise RuntimeError(f"NLopt failed with the code {code}.")
    return x, trials


@cache
def _callback(fun: Any, size: int) -> Any:
    @numba.cfunc(float64(uint32, CPointer(float64), CPointer(float64), CPointer(float64)))
    def callback(variables: int, x: Any, gradient: Any, data: Any) -> float:
        return fun(numba.carray(x, variables), numba.carray(data, size))

    return callback


OTHERS: dict[str, Callable[[Any, np.ndarray, np.ndarray, int], Found]] = {
    "scipy": scipy_direct,
    "NLopt": nlopt_direct,
    "NLopt, all in C": nlopt_direct_in_c,
}


def timed_on_all(solver: Any, fun: Any, bounds: np.ndarray, rows: Any, budget: int) -> Any:
    """Seconds, points and trials for a problem in each row of data, numba's compiling aside."""
    solver(fun, bounds, rows[0], 20)
    seconds, found = timed(lambda: [solver(fun, bounds, row, budget) for row in rows])
    return seconds, *map(np.array, zip(*found, strict=True))
