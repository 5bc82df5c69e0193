"""How strongly a reservoir joins its inputs, as NeuCube measures it."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from spiking.reservoir.cube import Reservoir

_SPREAD = 0.99


def between_inputs(
    reservoir: Reservoir, groups: NDArray[np.intp], average: bool
) -> NDArray[np.float64]:
    """Gives each neuron to the group of inputs that spreads to it most, and sums between groups."""
    neurons, count = len(reservoir.points), groups.max() + 1
    ends = reservoir.sources.cpu().numpy(), reservoir.targets.cpu().numpy()
    sizes = reservoir.weights.abs().cpu().double().numpy()
    affinity = sparse.csr_array((sizes, ends), shape=(neurons, neurons))
    affinity += affinity.T
    degrees = affinity.sum(axis=1)
    scale = sparse.diags_array(np.where(degrees > 0, degrees, 1) ** -0.5)
    system = sparse.eye_array(neurons) - _SPREAD * scale @ affinity @ scale
    inputs, marks = reservoir.input_neurons.cpu().numpy(), np.zeros((count, neurons))
    marks[groups, inputs] = 1
    spread = np.array([cg(system, mark, rtol=1e-8)[0] for mark in marks])
    members = (spread.argmax(axis=0) == np.arange(count)[:, None]) & (spread.max(axis=0) > 0)
    totals = members @ (affinity @ members.T)
    pairs = np.outer(members.sum(axis=1), members.sum(axis=1))
    return np.asarray(totals / np.maximum(pairs, 1) if average else totals)
