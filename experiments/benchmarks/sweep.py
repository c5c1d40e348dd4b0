"""Time LIBRE on whole GKLS classes, compile time aside.

With --yardstick, a program is run after each class with the class number as its argument. The last
word that it prints is taken as its time in seconds.
"""

import argparse
import subprocess
from functools import partial

from timing import peak_gib, timed

import libre_jax as lj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("classes", type=int, nargs="*", default=[1, 2, 3, 4, 5, 6])
parser.add_argument("--yardstick")
options = parser.parse_args()

for number in options.classes:
    run = partial(lj.sweep, lj.problems.gkls(number), stop=lj.NearMinimizer(), progress=False)
    seconds, result = timed(run, repeats=9 if number < 5 else 1)
    line = f"class {number}: {result.nfev.mean():.2f} trials, {seconds:.3f} s"
    line += f", peak {peak_gib():.1f} GiB"
    if options.yardstick:
        command = [options.yardstick, str(number)]
        runs = range(3 if number < 5 else 1)
        other = min(float(subprocess.check_output(command).split()[-1]) for _ in runs)
        line += f", {seconds / other:.2f} times the yardstick's {other:.3f} s"
    print(line, flush=True)
