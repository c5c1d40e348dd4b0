"""Draw figure 3.9 on one sheet, from the database of `libre-jax run figure_3_9.toml`."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import libre_jax as lj
from libre_jax._studies.reading import experiment
from libre_jax._studies.reporting.analysis import Analysis
from libre_jax._studies.store import DEFAULT_PATH, Store

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture")
parser.add_argument("--db", default=DEFAULT_PATH)
options = parser.parse_args()

plan = experiment.read(Path(__file__).with_suffix(".toml"))
groups = Analysis(plan, Store(options.db, create=False)).groups
trials = np.geomspace(100, 15_000, 100).round()
figure, axes = plt.subplots(3, 4, figsize=(12, 7.5), sharex=True, layout="constrained")
for ax, (problem, samples) in zip(axes.flat, groups.items(), strict=True):
    lj.plot.curves(trials, {name: runs.curves(trials) for name, runs in samples.items()}, ax=ax)
    ax.set(title=problem, xlabel="")
    ax.get_legend().set_visible(ax is axes[0, 0])
figure.supxlabel("Trials")
figure.supylabel("Hypervolume")
figure.savefig(options.picture, dpi=80)
