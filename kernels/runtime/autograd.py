"""A plan as a differentiable function."""

import operator
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.runtime.plan import Plan, Tensors
from spiking.kernels.tensors import provenance, registry
from spiking.kernels.tensors.plain import is_plain

_SPIKES = provenance.Origin(spikes=True)
_LAYERS = {"lif": "LIF or IF", "norm_lif": "NormalisedLIF", "soma": "Soma", "iir": "IIRSynapse"}


class ScanFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Plan, x: Tensor, *operands: Tensor | None) -> tuple[Tensor, ...]:
        wanted: Any = operands and tuple(
            map(operator.and_, ctx.needs_input_grad[2:], plan.differentiable)
        )
        ctx.call = plan, wanted, None
        kept = None
        ingredients: Tensors = ()
        if (replayed := plan.replays(wanted)) and not plan.keeps_output:
            kept, source = x, provenance.origin(x)
            if source.remake:
                ctx.call, ctx.view = (
                    (plan, wanted, source.remake),
                    (x.shape, x.stride(), x.storage_offset()),
                )
                kept, ingredients = None, source.ingredients
        outputs, checkpoints = plan.forward(x, operands, replayed)
        if len(outputs) > 1:
            ctx.set_materialize_grads(False)
        kept = outputs[0] if plan.keeps_output else kept
        ctx.save_for_backward(kept, checkpoints, *operands, *ingredients)
        if plan.tells_of_spikes:
            provenance.record(ctx, outputs[0], _SPIKES)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        plan, wanted, remake = ctx.call
        try:
            x, checkpoints, *operands = ctx.saved_tensors
        except RuntimeError as error:
            if "inplace operation" not in str(error):
                raise
            raise RuntimeError(_changed_in_place(plan, error)) from None
        if remake:
            operands, ingredients = operands[: len(wanted)], operands[len(wanted) :]
            x = remake(*ingredients).as_strided(*ctx.view)
        if grads[0] is None:
            layout = plan.layout
            zero = torch.zeros((), dtype=layout.dtype, device=layout.device)
            grads = zero.expand(layout.shape), *grads[1:]
        for grad in grads:
            if grad is not None and not is_plain(grad):
                plan = plan.dispatched()
        if not torch.is_grad_enabled():
            return None, *plan.backward(x, operands, checkpoints, grads, wanted)
        with torch.no_grad():
            found = plan.backward(x, operands, checkpoints, grads, wanted)
        return None, *registry.without_derivative(found, x, *operands, *grads)


def _changed_in_place(plan: Plan, error: RuntimeError) -> str:
    name, kept = plan.program.name, "output" if plan.keeps_output else "input"
    layer = "Recurrent" if plan.keeps_output else _LAYERS.get(name, name)
    return (
        f"The backward pass of {layer} needs its {kept} and its constants as they were, but one was"
        f" changed in place. Write `h = h + y` for `h += y`, or clone the {kept}. ({error})"
    )


# `apply` itself spends a microsecond on cases that `is_plain` has ruled out.
apply_plainly: Any = super(torch.autograd.Function, ScanFunction).apply
