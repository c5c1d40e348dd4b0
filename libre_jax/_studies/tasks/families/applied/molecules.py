"""The energies of a cluster of atoms and of a folded chain."""

import numpy as np
from jaxtyping import Float

from libre_jax._studies.tasks.families.applied.model import model

_ATOMS = 8
_ATOM_PAIRS = np.triu_indices(_ATOMS, 1)
_FREE = np.tri(_ATOMS, 3, -1, dtype=bool)


@model([(-3, 3)] * 18, -19.821489, "published")
def lennard_jones(x: Float[np.ndarray, "18"]) -> float:
    """Return the energy of eight Lennard-Jones atoms, whose pairs rest at a distance of 1.

    The first atom is at the origin, the second on an axis and the third in a plane. The record is
    that of J. Doye's online table of such clusters.
    """
    atoms = np.zeros((_ATOMS, 3))
    atoms[_FREE] = x
    attraction = np.sum((atoms[_ATOM_PAIRS[0]] - atoms[_ATOM_PAIRS[1]]) ** 2, axis=1) ** -3.0
    return np.sum(attraction * (attraction - 2))


_KINDS = np.array([1 if letter == "A" else -1 for letter in "ABBABBABABBAB"])
_I, _J = np.triu_indices(len(_KINDS), 2)
_AFFINITY = (1 + _KINDS[_I] + _KINDS[_J] + 5 * _KINDS[_I] * _KINDS[_J]) / 8


@model([(-np.pi, np.pi)] * 11, float(np.arcsinh(-3.2940777)), "published")
def protein(x: Float[np.ndarray, "11"]) -> float:
    """Fold a plane chain of 13 residues by its bends, and return the arcsinh of its energy.

    Without the arcsinh, chains that cross are so high that every target would be trivial. It is the
    AB model of F. Stillinger, T. Head-Gordon and C. Hirshfeld, Physical Review E 48 (1993).
    The published record is -3.2941, and a descent gave the further digits.
    """
    residues = np.concatenate([[-1, 0], np.exp(1j * x.cumsum()).cumsum()])
    attraction = np.abs(residues[_I] - residues[_J]) ** -6.0
    return np.arcsinh(np.sum(1 - np.cos(x)) / 4 + 4 * attraction @ (attraction - _AFFINITY))
