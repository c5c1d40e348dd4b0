"""What each strategy costs for a simplex made, beside plain LIBRE in the same run."""

import argparse
from functools import partial

from timing import timed

import libre_jax as lj

ALGORITHMS = {
    "libre": lj.libre(),
    "v_max": lj.libre(bound="v_max"),
    "pareto": lj.libre(selection="pareto"),
    "disimpl_v": lj.disimpl_v(),
    "gb_disimpl_v": lj.gb_disimpl_v(),
    "disimpl_c": lj.disimpl_c(),
    "local": lj.libre(lipschitz="local"),
    "mixed": lj.libre(lipschitz="mixed"),
    "edges": lj.libre(bound="edges"),
    "all_verts": lj.libre(bound="all_verts"),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=list(ALGORITHMS)[1:])
options = parser.parse_args()


def microseconds(name: str) -> float:
    """On class 5: on its first 10 functions for the strategies that rate cells, else on all."""
    count = 100 if ALGORITHMS[name].has_fixed_keys(1) else 10
    problems, stop = lj.problems.gkls(5, numbers=range(1, count + 1)), lj.NearMinimizer()
    seconds, result = timed(
        partial(lj.sweep, problems, ALGORITHMS[name], stop=stop, progress=False)
    )
    return 1e6 * seconds / result.ncells.sum()


for name in options.names:
    cost, plain = microseconds(name), microseconds("libre")
    print(
        f"{name}: {cost:.2f} microseconds a simplex, {cost / plain:.1f} times LIBRE's", flush=True
    )
