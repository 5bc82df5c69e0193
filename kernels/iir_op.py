"""The fused second-order synapse as differentiable torch operations."""

from typing import Any

from torch import Tensor

from spiking.kernels import calls, library
from spiking.kernels.launchers import LAUNCHERS
from spiking.kernels.layout import Layout, match_density

_SETTINGS = (
    "Tensor? state, Tensor? decay_m, Tensor? decay_s, Tensor? gain, str backend,"
    " float decay_m_value, float decay_s_value, float gain_value, int time_dim"
)


def iir(
    x: Tensor,
    state: Tensor | None,
    decay_m: Tensor | float,
    decay_s: Tensor | float,
    gain: Tensor | float,
    time_dim: int,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """`reference.iir` on a fused back end."""
    tensors, values = zip(*map(library.split, (decay_m, decay_s, gain)), strict=True)
    y, final = forward(x, state, *tensors, backend, *values, time_dim)
    return match_density(y, x), final


class _Problem:
    """The inputs that both ops share: the sequence that sets the layout, then _SETTINGS."""

    def __init__(self, leading: Tensor, state: Tensor | None, *settings: Any) -> None:
        self.state = state
        self.coefficients: tuple[Tensor | None, ...] = settings[:3]
        self.backend, *self.values, time_dim = settings[3:]
        self.layout = Layout.of(leading, time_dim)

    def stages(self, state: Tensor | None) -> tuple[calls.Coefficient, calls.Coefficient]:
        u, f = (None, None) if state is None else state.unbind()
        return self.layout.coefficient(u), self.layout.coefficient(f)

    def kernel_inputs(self, x: Tensor | None) -> calls.IirInputs:
        layout = self.layout
        decay_m, decay_s, gain = map(layout.coefficient, self.coefficients, self.values)
        return calls.IirInputs(
            layout.extent, decay_m, decay_s, gain, *self.stages(self.state), layout.sequence(x)
        )


def _forward(x: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    problem = _Problem(x, *settings)
    y, state = problem.layout.new_sequence(x.dtype), problem.layout.new_stack(2)
    call = calls.IirForward(problem.kernel_inputs(x), problem.layout.sequence(y), *state.unbind())
    LAUNCHERS[problem.backend].launch(call, x)
    return y, state


def _fake_forward(x: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    layout = _Problem(x, *settings).layout
    return layout.new_sequence(x.dtype), layout.new_stack(2)


def _backward(
    grad_y: Tensor, grad_final: Tensor | None, x: Tensor | None, wanted: list[bool], *settings: Any
) -> list[Tensor]:
    problem = _Problem(grad_y if x is None else x, *settings)
    layout = problem.layout
    grad_x = layout.new_sequence(grad_y.dtype)
    grad_state = layout.new_stack(2) if wanted[0] else None
    grad_u, grad_f = (None, None) if grad_state is None else grad_state.unbind()
    per_neuron = [layout.new_step() if any(wanted[1:]) else None for _ in problem.coefficients]
    call = calls.IirBackward(
        problem.kernel_inputs(x),
        layout.sequence(grad_y),
        *problem.stages(grad_final),
        layout.sequence(grad_x),
        grad_u,
        grad_f,
        *per_neuron,
    )
    LAUNCHERS[problem.backend].launch(call, grad_x)
    return [grad_x, *library.summed([grad_state, *per_neuron], settings[:4], wanted)]


def _fake_backward(
    grad_y: Tensor, grad_final: Tensor | None, x: Tensor | None, wanted: list[bool], *settings: Any
) -> list[Tensor]:
    grad_x = _Problem(grad_y if x is None else x, *settings).layout.new_sequence(grad_y.dtype)
    return [grad_x, *library.fake_summed(settings[:4], wanted)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    x = inputs[0]
    ctx.set_materialize_grads(False)
    # The filter is linear: only its coefficients' gradients depend on the input.
    ctx.save_for_backward(x if any(ctx.needs_input_grad[2:5]) else None, *inputs[1:5])
    ctx.settings, ctx.shape, ctx.dtype = inputs[5:], x.shape, x.dtype


def _differentiate(ctx: Any, grad_y: Tensor | None, grad_final: Any) -> tuple[Tensor | None, ...]:
    x, *tensors = ctx.saved_tensors
    if grad_y is None:
        if grad_final is None:
            return (None,) * len(ctx.needs_input_grad)
        grad_y = grad_final.new_zeros((), dtype=ctx.dtype).expand(ctx.shape)
    wanted = ctx.needs_input_grad[1:5]
    return library.gradients(ctx, backward, grad_y, grad_final, x, wanted, *tensors, *ctx.settings)


forward = library.define(
    f"iir_forward(Tensor x, {_SETTINGS}) -> (Tensor, Tensor)", _forward, _fake_forward
)
backward = library.define(
    f"iir_backward(Tensor grad_y, Tensor? grad_final, Tensor? x, bool[] wanted, {_SETTINGS})"
    " -> Tensor[]",
    _backward,
    _fake_backward,
)
library.differentiate(forward, _save, _differentiate)
