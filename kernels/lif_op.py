"""The fused LIF family as differentiable torch operations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spiking.kernels import calls, library, provenance
from spiking.kernels.launchers import LAUNCHERS
from spiking.kernels.layout import Layout, match_density, state_dtype
from spiking.kernels.options import LifOptions

TENSORS = "Tensor x, Tensor? v, Tensor? leak, Tensor? threshold"
SETTINGS = (
    "str backend, float leak_value, float threshold_value, str leak_kind, float rest,"
    " bool decay_input, bool hard_reset, bool detach_reset, str surrogate, float sharpness,"
    " int time_dim, bool keep_trace"
)
# The gradients of the spikes, the last membrane and the trace; and the checkpoints.
Known = tuple[Tensor, Tensor | None, Tensor | None, Tensor]
_SPIKES = provenance.Origin(spikes=True)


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


class Problem:
    """The inputs that the forward and the backward op share, as TENSORS and SETTINGS list them."""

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

    def new_outputs(self, checkpoints: Any = None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        x, layout = self.x, self.layout
        if checkpoints is None:
            checkpoints = (layout.extent.steps - 1) // calls.CHECKPOINT_INTERVAL
        return (
            layout.new_sequence(x.dtype),
            layout.new_step(),
            layout.new_sequence(state_dtype(x)) if self.options.keep_trace else x.new_empty(0),
            layout.new_stack(checkpoints),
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
            layout.coefficient(self.v, options.start),
            layout.sequence(self.x),
        )

    def forward(self) -> tuple[Tensor, ...]:
        layout = self.layout
        spikes, v_final, trace, checkpoints = outputs = self.new_outputs()
        call = calls.LifForward(
            self.kernel_inputs(),
            layout.sequence(spikes),
            layout.sequence(trace if self.options.keep_trace else None),
            v_final,
            checkpoints,
        )
        LAUNCHERS[self.backend].launch(call, spikes)
        return outputs

    def backward(
        self,
        known: Known,
        wanted: Sequence[bool],
        norm_sums: Sequence[Tensor] = (),
    ) -> list[Tensor]:
        """The gradient of x, and those that are wanted of the other TENSORS."""
        (grad_spikes, grad_v_final, grad_trace, checkpoints), x, layout = known, self.x, self.layout
        wants_v, learning = wanted[0], any(wanted[1:]) or bool(norm_sums)
        grad_x = layout.new_sequence(x.dtype)
        per_neuron = [
            layout.new_step() if need else None for need in (wants_v, learning, wanted[2])
        ]
        call = calls.LifBackward(
            self.kernel_inputs(),
            layout.stack(checkpoints),
            layout.sequence(grad_spikes),
            layout.sequence(grad_trace),
            layout.coefficient(grad_v_final),
            layout.sequence(grad_x),
            *per_neuron,
            *norm_sums,
        )
        LAUNCHERS[self.backend].launch(call, x)
        grads = library.summed(per_neuron, (self.v, self.leak, self.threshold), wanted)
        if wanted[1] and self.leak is not None and self.options.leak_kind == "tau":
            grads[wants_v] /= -self.leak.square()  # The kernel differentiates by the rate, 1 / tau.
        return [grad_x, *grads]


def define(
    name: str,
    schema: str,
    pose: Callable[..., Problem],
    learnable: int,
) -> Any:
    """Registers a forward and a backward op, and returns the first.

    `pose` takes the arguments of `schema`, whose first `learnable` have gradients.
    """
    tensors = schema.count("Tensor")  # They come first.

    def fake_forward(*inputs: Any) -> tuple[Tensor, ...]:
        # A count of 0 or 1 would tie an exported program to lengths that give the same.
        problem = pose(*inputs)
        free = torch.compiler.is_exporting() and isinstance(
            problem.layout.extent.steps, torch.SymInt
        )
        return problem.new_outputs(torch.library.get_ctx().new_dynamic_size() if free else None)

    def run_backward(*arguments: Any) -> list[Tensor]:
        return pose(*arguments[5:]).backward(arguments[:4], arguments[4])

    def fake_backward(*arguments: Any) -> list[Tensor]:
        wanted, inputs = arguments[4], arguments[5:]
        problem = pose(*inputs)
        grad_x = problem.layout.new_sequence(problem.x.dtype)
        return [grad_x, *library.fake_summed(inputs[1:learnable], wanted)]

    def save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.set_materialize_grads(False)
        ctx.keep_trace = inputs[-1]
        ctx.mark_non_differentiable(*(output[3:] if ctx.keep_trace else output[2:]))
        x, source = inputs[0], provenance.origin(inputs[0])
        ctx.remake = source.remake
        if source.remake:
            ctx.view, x = (x.shape, x.stride(), x.storage_offset()), None
        ctx.save_for_backward(output[3], x, *inputs[1:tensors], *source.ingredients)
        ctx.settings = inputs[tensors:]
        provenance.record(ctx, output[0], _SPIKES)

    def differentiate(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        grad_spikes, grad_v_final, grad_trace, _ = grads
        checkpoints, x, *others = ctx.saved_tensors
        if ctx.remake:
            others, ingredients = others[: tensors - 1], others[tensors - 1 :]
            x = ctx.remake(*ingredients).as_strided(*ctx.view)
        if grad_spikes is None:
            grad_spikes = x.new_zeros(()).expand_as(x)
        if not ctx.keep_trace:
            grad_trace = None
        wanted = ctx.needs_input_grad[1:learnable]
        known = grad_spikes, grad_v_final, grad_trace, checkpoints
        return library.gradients(ctx, backward, *known, wanted, x, *others, *ctx.settings)

    forward = library.define(
        f"{name}_forward({schema}) -> (Tensor, Tensor, Tensor, Tensor)",
        lambda *inputs: pose(*inputs).forward(),
        fake_forward,
    )
    backward = library.define(
        f"{name}_backward(Tensor grad_spikes, Tensor? grad_v_final, Tensor? grad_trace,"
        f" Tensor checkpoints, bool[] wanted, {schema}) -> Tensor[]",
        run_backward,
        fake_backward,
    )
    library.differentiate(forward, save, differentiate)
    return forward


forward = define("lif", f"{TENSORS}, {SETTINGS}", Problem, learnable=4)
