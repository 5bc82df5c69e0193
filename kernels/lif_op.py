"""The fused LIF family as differentiable torch operations."""

from typing import Any

from torch import Tensor

from spiking.kernels import calls, library
from spiking.kernels.launchers import LAUNCHERS
from spiking.kernels.layout import Layout, match_density, state_dtype
from spiking.kernels.options import LifOptions

_INPUTS = (
    "Tensor x, Tensor? v, Tensor? leak, Tensor? threshold, str backend, float leak_value,"
    " float threshold_value, str leak_kind, float rest, bool decay_input, bool hard_reset,"
    " bool detach_reset, str surrogate, float sharpness, int time_dim, bool keep_trace"
)


def lif(
    x: Tensor,
    v: Tensor | None,
    leak: Tensor | float,
    threshold: Tensor | float,
    options: LifOptions,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """`reference.lif` on a fused back end."""
    tensors, values = zip(library.split(leak), library.split(threshold), strict=True)
    spikes, v_final, trace, _ = forward(x, v, *tensors, backend, *values, *options)
    return (
        match_density(spikes, x),
        v_final,
        match_density(trace, x) if options.keep_trace else None,
    )


class _Problem:
    """The inputs that the forward and the backward op share, in the order of _INPUTS."""

    def __init__(
        self,
        x: Tensor,
        v: Tensor | None,
        leak: Tensor | None,
        threshold: Tensor | None,
        backend: str,
        leak_value: float,
        threshold_value: float,
        *options: Any,
    ) -> None:
        self.x, self.v, self.leak, self.threshold = x, v, leak, threshold
        self.backend, self.leak_value, self.threshold_value = backend, leak_value, threshold_value
        self.options = LifOptions(*options)
        self.layout = Layout.of(x, self.options.time_dim)

    def new_outputs(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        x, layout = self.x, self.layout
        return (
            layout.new_sequence(x.dtype),
            layout.new_step(),
            layout.new_sequence(state_dtype(x)) if self.options.keep_trace else x.new_empty(0),
            layout.new_stack((layout.extent.steps - 1) // calls.CHECKPOINT_INTERVAL),
        )

    def kernel_inputs(self) -> calls.LifInputs:
        options, layout = self.options, self.layout
        variant = calls.LifVariant(
            calls.LEAKS.index(options.leak_kind),
            options.decay_input,
            options.hard_reset,
            options.detach_reset,
            calls.SURROGATES.index(options.surrogate),
        )
        return calls.LifInputs(
            layout.extent,
            variant,
            options.rest,
            options.sharpness,
            layout.coefficient(self.leak, self.leak_value),
            layout.coefficient(self.threshold, self.threshold_value),
            layout.coefficient(self.v, options.rest),
            layout.sequence(self.x),
        )


def _forward(*inputs: Any) -> tuple[Tensor, ...]:
    problem = _Problem(*inputs)
    layout = problem.layout
    spikes, v_final, trace, checkpoints = outputs = problem.new_outputs()
    call = calls.LifForward(
        problem.kernel_inputs(),
        layout.sequence(spikes),
        layout.sequence(trace if problem.options.keep_trace else None),
        v_final,
        checkpoints,
    )
    LAUNCHERS[problem.backend].launch(call, spikes)
    return outputs


def _fake_forward(*inputs: Any) -> tuple[Tensor, ...]:
    return _Problem(*inputs).new_outputs()


def _backward(
    grad_spikes: Tensor,
    grad_v_final: Tensor | None,
    grad_trace: Tensor | None,
    checkpoints: Tensor,
    wanted: list[bool],
    *inputs: Any,
) -> list[Tensor]:
    problem = _Problem(*inputs)
    x, layout = problem.x, problem.layout
    wants_v, learning = wanted[0], any(wanted[1:])
    grad_x = layout.new_sequence(x.dtype)
    per_neuron = [layout.new_step() if needed else None for needed in (wants_v, learning, learning)]
    call = calls.LifBackward(
        problem.kernel_inputs(),
        layout.stack(checkpoints),
        layout.sequence(grad_spikes),
        layout.sequence(grad_trace),
        layout.coefficient(grad_v_final),
        layout.sequence(grad_x),
        *per_neuron,
    )
    LAUNCHERS[problem.backend].launch(call, x)
    grads = library.summed(per_neuron, inputs[1:4], wanted)
    if wanted[1] and problem.leak is not None and problem.options.leak_kind == "tau":
        grads[wants_v] /= -problem.leak.square()  # The kernel differentiates by the rate, 1 / tau.
    return [grad_x, *grads]


def _fake_backward(*arguments: Any) -> list[Tensor]:
    wanted, inputs = arguments[4], arguments[5:]
    problem = _Problem(*inputs)
    grad_x = problem.layout.new_sequence(problem.x.dtype)
    return [grad_x, *library.fake_summed(inputs[1:4], wanted)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.set_materialize_grads(False)
    ctx.keep_trace = inputs[-1]
    ctx.mark_non_differentiable(*(output[3:] if ctx.keep_trace else output[2:]))
    ctx.save_for_backward(output[3], *inputs[:4])
    ctx.settings = inputs[4:]


def _differentiate(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    grad_spikes, grad_v_final, grad_trace, _ = grads
    checkpoints, x, *tensors = ctx.saved_tensors
    if grad_spikes is None:
        grad_spikes = x.new_zeros(()).expand_as(x)
    if not ctx.keep_trace:
        grad_trace = None
    wanted = ctx.needs_input_grad[1:4]
    known = grad_spikes, grad_v_final, grad_trace, checkpoints
    return library.gradients(ctx, backward, *known, wanted, x, *tensors, *ctx.settings)


forward = library.define(
    f"lif_forward({_INPUTS}) -> (Tensor, Tensor, Tensor, Tensor)", _forward, _fake_forward
)
backward = library.define(
    "lif_backward(Tensor grad_spikes, Tensor? grad_v_final, Tensor? grad_trace,"
    f" Tensor checkpoints, bool[] wanted, {_INPUTS}) -> Tensor[]",
    _backward,
    _fake_backward,
)
library.differentiate(forward, _save, _differentiate)
