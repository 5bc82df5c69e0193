"""Neurons and filters as NIR's nodes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.interop.dynamics import Dynamics, Pointwise
from spiking.interop.nir.expressions import Shape
from spiking.layers.filters import IIRSynapse
from spiking.layers.integrators import LI, CubaLIF
from spiking.layers.neurons import IF, LIF

_LARGEST_LOOP = 1024  # Its weights are a full matrix.


def each(value: Tensor | float, shape: Shape) -> Any:
    """For every neuron. The batch axis, which it may have, is 1."""
    values = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    return values.expand(1, *shape)[0].numpy().copy()


def synapse(nir: Any, layer: IIRSynapse, shape: Shape, dt: float, loops: bool) -> list[Any]:
    """Its two stages. A pair is a node, and the one that feeds it back."""
    m, s = (np.exp(-1 / each(tau, shape)) for tau in (layer.tau_m, layer.tau_s))
    # The readers that lack LI also want one set of constants for a layer.
    if loops and len(shape) == 1 and shape[0] <= _LARGEST_LOOP and np.ptp(m) == np.ptp(s) == 0:
        one, gain, m, s = (np.diag(v).astype(np.float32) for v in (each(1, shape), m - s, m, s))
        return [
            nir.Linear(gain),
            *((nir.Linear(one.copy()), nir.Linear(decay)) for decay in (m, s)),
        ]
    stages = (m, m - s), (s, 1)
    return [nir.LI(dt / (1 - decay), gain / (1 - decay), each(0, shape)) for decay, gain in stages]


def neuron(nir: Any, layer: Any, shape: Shape, dt: float, dtype: torch.dtype) -> list[Any]:
    if type(layer) is Pointwise:
        parts = (nir.Scale, layer.scale), (nir.Threshold, layer.threshold)
        found = [kind(each(value, shape)) for kind, value in parts if value is not None]
        return found or [nir.Scale(each(1, shape))]
    given = _dynamics(layer)
    if given.v_reset is None:
        raise ValueError("subtracts its threshold, and NIR can only reset to a value")
    fields = {
        n: each(v, shape) for n, v in given._asdict().items() if n != "strict" and v is not None
    }
    if (start := _start(layer, shape)) is not None and (start != fields["v_leak"]).any():
        if given.tau is not None or "v_threshold" not in fields:
            raise ValueError("starts at another voltage than the one it leaks to")
        for name in (
            "v_threshold",
            "v_reset",
        ):  # NIR's starts at 0, and has no leak to notice a shift.
            fields[name] -= start
    fires = "v_threshold" in fields and bool((fields["v_threshold"] < np.inf).any())
    if "v_threshold" in fields and not given.strict:  # Reaching it is exceeding the number below.
        kind = np.float64 if dtype == torch.float64 else np.float32
        below = np.nextafter(fields["v_threshold"].astype(kind), kind(-np.inf))
        fields["v_threshold"] = np.where(fires, below, np.inf).astype(np.float64)
    firing = {name: fields[name] for name in ("v_threshold", "v_reset") if "v_threshold" in fields}
    if given.tau is None:
        return [(nir.IF if firing else nir.I)(r=fields["r"] / dt, **firing)]
    shared = {"r": fields["r"], "v_leak": fields["v_leak"], **firing}
    if given.tau_syn is None:
        return [(nir.LIF if firing else nir.LI)(tau=fields["tau"] * dt, **shared)]
    taus = {"tau_mem": fields["tau"] * dt, "tau_syn": fields["tau_syn"] * dt}
    return [(nir.CubaLIF if firing else nir.CubaLI)(w_in=fields["w_in"], **taus, **shared)]


def _start(layer: Any, shape: Shape) -> Any:
    """The membrane's first value, if it has one. NIR's other states start at 0."""
    rest = layer.states if layer._habits is None else layer._habits.rest
    membrane, *others = [each(value, shape) for value in rest.values()] or [None]
    if any(other.any() for other in others):
        raise ValueError("starts with a current, which NIR cannot say")
    return membrane


def _dynamics(layer: Any) -> Dynamics:
    kind = type_before_parametrizations(layer)
    if "step" not in vars(layer):
        if kind.__module__.startswith("spiking.interop.") and hasattr(layer, "dynamics"):
            return layer.dynamics()  # type: ignore[no-any-return]
        if kind is LI:
            return Dynamics(layer.tau, 1.0 if layer.decay_input else layer.tau)
        if kind in (IF, LIF, CubaLIF):
            if layer._habits is not None:
                layer._habits.check_plain(layer)
            firing = {"v_threshold": layer.v_threshold, "v_reset": layer.v_reset, "strict": False}
            if kind is CubaLIF:
                return Dynamics(layer.tau, layer.tau, 0.0, layer.tau_syn, layer.tau_syn, **firing)
            if kind is IF:
                return Dynamics(None, **firing)
            r = 1.0 if layer.decay_input else layer.tau
            return Dynamics(layer.tau, r, layer.v_reset or 0.0, **firing)
    raise ValueError("has dynamics that NIR has no node for")
