"""Fit a cube that is larger than a Dask worker's memory limit, and report the workers' peak.

The argument is the cube's size as a multiple of the limit. The default is 10.
"""

import sys
import time

import dask.array
import jax.numpy as jnp
import numpy as np
import xarray
from distributed import Client
from timing import peak_gib

import libre_jax as lj

LIMIT_GIB, POINTS, CHUNK = 1.5, 1024, 4096
TIMES = np.linspace(0, 5, POINTS)


def decay(t: np.ndarray, height: float, rate: float) -> jnp.ndarray:
    return height * jnp.exp(-rate * t)


def curves_with(rates: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(int(1e9 * rates[0, 0])).random((len(rates), POINTS)) - 0.5
    return 2 * np.exp(-rates * TIMES) + 0.1 * noise


if __name__ == "__main__":
    count = int(float(sys.argv[1] if sys.argv[1:] else 10) * LIMIT_GIB * 2**30) // (8 * POINTS)
    rates = dask.array.linspace(0.5, 2, count, chunks=CHUNK)[:, None]
    cube = rates.map_blocks(curves_with, chunks=(rates.chunks[0], POINTS), dtype=float)
    cube = xarray.DataArray(cube, dims=("pixel", "time"), coords={"time": TIMES})
    with Client(
        n_workers=2, threads_per_worker=1, memory_limit=f"{LIMIT_GIB} GiB", dashboard_address=None
    ) as client:
        start = time.perf_counter()
        fits = lj.fit(decay, "time", cube, {"height": (0, 5), "rate": (0, 5)})
        found = fits["rate"].to_numpy()
        seconds, peak = time.perf_counter() - start, max(client.run(peak_gib).values())
    right = np.mean(np.abs(found - rates[:, 0].compute()) < 0.05)
    print(f"{cube.nbytes / 2**30:.1f} GiB: {right:.2%} right, {seconds:.0f} s, peak {peak:.2f} GiB")
