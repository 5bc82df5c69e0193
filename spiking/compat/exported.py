"""The ops that programs name which the first release saved with torch.export."""

from typing import Any

import torch
from torch import Tensor

from spiking.compat import steps  # noqa: F401
from spiking.kernels.builtin.steps import Options
from spiking.kernels.runtime import run
from spiking.kernels.runtime.plan import Scan
from spiking.kernels.tensors import registry

_TENSORS = "Tensor x, Tensor? v, Tensor? leak, Tensor? threshold"
_NORM = (
    "Tensor weight, Tensor bias, Tensor mean, Tensor variance, Tensor? seed, float eps,"
    " float dropout, bool from_batch"
)
_SETTINGS = (
    "str backend, float leak_value, float threshold_value, str leak_kind, float rest,"
    " bool decay_input, bool hard_reset, bool detach_reset, str surrogate, float sharpness,"
    " int time_dim, bool keep_trace"
)


def _neuron(x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    tensors, norm, (backend, leak, threshold, kind, rest, *flags) = (
        arguments[:3],
        arguments[3:-12],
        arguments[-12:],
    )
    *switches, surrogate, sharpness, time_dim, keep_trace = flags
    slope = {} if surrogate == "sigmoid" else {surrogate: True}
    options = Options(kind in ("tau", "rate"), kind == "tau", *switches, **slope).bits
    step = "norm_lif" if norm else "soma" if kind == "reset_filter" else "lif"
    values = (0.0 if step == "soma" else rest, leak, threshold, *[0.0] * len(norm[:5]))
    numbers = rest, sharpness, *map(float, norm[5:])
    scan = Scan(step, backend, time_dim, options, numbers, values, True, (0,) * keep_trace)
    spikes, v, *trace = run.outputs(scan, x.contiguous() if norm else x, [*tensors, *norm[:5]])
    return spikes, v, trace[0] if trace else x.new_empty(0), x.new_empty(0)


def _iir(x: Tensor, state: Tensor | None, *arguments: Any) -> tuple[Tensor, Tensor]:
    backend, *values, time_dim = arguments[3:]
    scan = Scan("iir", backend, time_dim, 0, (0.0,), (0.0, 0.0, *values), True)
    y, *stages = run.outputs(scan, x, [*((None, None) if state is None else state), *arguments[:3]])
    return y, torch.stack(stages)


_RETURNS = "(Tensor, Tensor, Tensor, Tensor)"
registry.compose(f"lif_forward({_TENSORS}, {_SETTINGS}) -> {_RETURNS}", _neuron)
registry.compose(f"norm_lif_forward({_TENSORS}, {_NORM}, {_SETTINGS}) -> {_RETURNS}", _neuron)
registry.compose(
    "iir_forward(Tensor x, Tensor? state, Tensor? decay_m, Tensor? decay_s, Tensor? gain,"
    " str backend, float decay_m_value, float decay_s_value, float gain_value, int time_dim)"
    " -> (Tensor, Tensor)",
    _iir,
)
