"""A plan as a differentiable function."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spiking.kernels import backends
from spiking.kernels.runtime.plan import Plan, Reference, Tensors
from spiking.kernels.tensors import provenance, registry
from spiking.kernels.tensors.plain import is_batched, is_plain

_SPIKES = provenance.Origin(spikes=True)
_LAYERS = {"lif": "LIF or IF", "norm_lif": "NormalisedLIF", "soma": "Soma", "iir": "IIRSynapse"}
SECOND_DERIVATIVES = "its kernels have no second derivatives or batched gradients"


class ScanFunction(torch.autograd.Function):
    """apply(plan, reference, x, *operands, *extra), where only the reference takes `extra`.

    After the plan's outputs comes an anchor for each input that is not kept as it is.
    """

    @staticmethod
    def forward(
        ctx: Any, plan: Plan, reference: Reference | None, x: Tensor, *given: Tensor | None
    ) -> tuple[Tensor, ...]:
        wanted: Any = given and tuple(
            map(operator.and_, ctx.needs_input_grad[3:], plan.differentiable)
        )
        replayed, absorbed, source = plan.replays(wanted), plan.absorbed, None
        outputs, checkpoints = plan.forward(x, given[: len(wanted)], replayed)
        kept = [x if replayed else None, *given]
        if replayed and not absorbed and (source := provenance.origin(x)).remake:
            absorbed, ctx.view = (0,), (x.shape, x.stride(), x.storage_offset())
            kept += source.ingredients
        for index in absorbed:
            outputs.append(provenance.anchor(kept[index]))  # type: ignore[arg-type]
            kept[index] = outputs[-1]
        ctx.call = plan, reference, wanted, absorbed, source and source.remake
        if len(outputs) > 1:
            ctx.set_materialize_grads(False)
        ctx.save_for_backward(checkpoints, *kept)
        if plan.tells_of_spikes:
            provenance.record(ctx, outputs[0], _SPIKES)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        plan, reference, wanted, absorbed, remake = ctx.call
        try:
            checkpoints, x, *given = ctx.saved_tensors
        except RuntimeError as error:
            if "inplace operation" not in str(error):
                raise
            raise RuntimeError(_changed_in_place(plan, error)) from None
        anchored: Sequence[Any] = ()
        if absorbed:
            grads, anchored = grads[: -len(absorbed)], grads[-len(absorbed) :]
        if remake:
            count, anchor = len(ctx.needs_input_grad) - 3, x
            with torch.no_grad():
                given, x = given[:count], remake(*given[count:]).as_strided(*ctx.view)
            x = x + anchor if torch.is_grad_enabled() else x.requires_grad_()
        through_loop = twice = torch.is_grad_enabled()
        for grad in grads:
            if grad is not None and not is_plain(grad):
                plan, through_loop = plan.dispatched(), through_loop or is_batched(grad)
        if through_loop and reference is not None and ctx.call[0].falls_back:
            found = _through_the_loop(ctx, [x, *given], checkpoints, grads)
        elif remake and not twice and plan is ctx.call[0] and plan.may_overwrite(x):
            found = plan.backward_in_place(
                x.detach(), given[: len(wanted)], checkpoints, grads, wanted
            )
        elif not twice:
            found = plan.backward(x, given[: len(wanted)], checkpoints, grads, wanted)
        else:
            with torch.no_grad():
                found = plan.backward(x, given[: len(wanted)], checkpoints, grads, wanted)
            found = list(registry.without_derivative(found, x, *given, *grads))
        for index, grad in zip(absorbed, anchored, strict=True) if anchored else ():
            if grad is not None:
                found[index] = grad if found[index] is None else found[index] + grad
        return None, None, *found, *(None,) * (1 + len(given) - len(found))


def _through_the_loop(ctx: Any, given: list[Any], checkpoints: Any, grads: Tensors) -> list[Any]:
    plan, reference = ctx.call[:2]
    backends.refuse("auto", SECOND_DERIVATIVES)
    if given[0] is None:  # The step is linear, so its gradient does not depend on x.
        given[0] = plan.layout.zeros().requires_grad_()
    if plan.absorbed:
        with torch.no_grad():
            recovered = plan.recovered(given[: 1 + len(plan.differentiable)], checkpoints)
        with torch.enable_grad():
            given = [t + recovered[n] if n in recovered else t for n, t in enumerate(given)]
    needed = ctx.needs_input_grad[2:]
    return registry.gradients_of(lambda *own: reference.run(plan.scan, own), given, needed, grads)


def _changed_in_place(plan: Plan, error: RuntimeError) -> str:
    layer = _LAYERS.get(plan.program.name, plan.program.name)
    return (
        f"The backward pass of {layer} needs its input and its constants as they were, but one was"
        f" changed in place. Write `h = h + y` for `h += y`, or clone the input. ({error})"
    )


# `apply` itself spends a microsecond on cases that `is_plain` has ruled out.
apply_plainly: Any = super(torch.autograd.Function, ScanFunction).apply
