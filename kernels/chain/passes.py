"""A chain's two passes. On the CPU, its spikes go from stage to stage as bits.

The backward pass keeps those bits and each stage's currents. A GPU keeps the currents alone, and
fires the neurons again for the weights' gradient.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from spiking.kernels import backends
from spiking.kernels.chain.stage import Kept, Passes, Stage
from spiking.kernels.connections import dense, products, spike_bits
from spiking.kernels.connections.products import Input
from spiking.kernels.runtime.autograd import SECOND_DERIVATIVES
from spiking.kernels.runtime.plan import Tensors
from spiking.kernels.runtime.reference import BUILT_IN
from spiking.kernels.tensors import arena, provenance, registry
from spiking.kernels.tensors.plain import is_plain

_KEPT = len(Kept._fields)


def run(stages: Sequence[Stage], x: Tensor, tensors: Tensors, memory: arena.Arena) -> Tensor:
    """`x` and the result have their channels last. `tensors` are those of each stage in turn."""
    passes = [Passes(stage, x) for stage in stages]
    if torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (x, *tensors)):
        memory.resize()
        spikes: Tensor = _Chain.apply(passes, memory, x, *tensors)[0]  # type: ignore[no-untyped-call]
        return spikes
    return _forward(passes, x, tensors, None)[0]


def _shared_out(passes: Sequence[Passes], values: Any, more: int = 0) -> Iterator[list[Any]]:
    remaining = iter(values)
    return (list(islice(remaining, each.stage.tensors + more)) for each in passes)


def _forward(
    passes: Sequence[Passes], x: Tensor, tensors: Tensors, kept: list[Any] | None
) -> tuple[Tensor, list[int | None]]:
    """The last spikes, and the sum of each stage's input bits. It adds to `kept`."""
    on_cpu = passes[0].backend == "cpu"
    data, ones, _ = Input.of(passes[0].received(x, None).data, passes[0].backend)
    data, counts = x if ones is None else data, []
    for each, (weight, bias, *operands) in zip(passes, _shared_out(passes, tensors), strict=True):
        spikes, given = each.received(data, ones), data
        counts.append(ones)
        if kept is None and (fired := each.fire_at_once(spikes, weight, bias, operands)):
            data, ones = fired
            continue
        currents = each.currents(spikes, weight, bias)
        folded = each.folded(operands, currents)
        checkpoints = None if kept is None else each.plan.new_checkpoints()
        data, ones = each.fire(currents, folded, checkpoints, on_cpu and each is not passes[-1])
        if kept is not None:
            cheap = spikes.cheap_to_sum_again(weight, each.window, each.backend)
            own = given if on_cpu or each is passes[0] else None
            kept += [*Kept(own, None if cheap else currents, checkpoints, weight, bias), *folded]
        del currents, spikes, given  # Before the next stage's are made.
    shape = passes[-1].stage.outputs
    return data if ones is None else spike_bits.unpack(data, shape, x.dtype).detach(), counts


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, passes: list[Passes], memory: arena.Arena, x: Tensor, *tensors: Tensor | None
    ) -> tuple[Tensor, ...]:
        kept: list[Tensor | None] = []
        with arena.using(memory):
            spikes, ctx.counts = _forward(passes, x, tensors, kept)
        ctx.passes, ctx.memory, ctx.shape = passes, memory, x.shape
        ctx.tensors, anchors = tensors, [provenance.anchor(x)] if x.requires_grad else []
        ctx.save_for_backward(*kept, *anchors)
        ctx.set_materialize_grads(False)
        if passes[-1].plan.tells_of_spikes:
            provenance.record(ctx, spikes, provenance.Origin(spikes=True))
        return spikes, *anchors

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, anchored: Tensor | None = None) -> Any:
        if grad is None:
            return None, None, anchored, *[None] * len(ctx.tensors)
        if torch.is_grad_enabled() or not is_plain(grad):
            grads = _through_the_layers(ctx, grad)
        else:
            kept = list(_shared_out(ctx.passes, ctx.saved_tensors, _KEPT - 2))
            ctx.maybe_clear_saved_tensors()  # So that each stage's memory serves the next.
            with torch.autocast(grad.device.type, enabled=False), arena.using(ctx.memory):
                grads = _backward(ctx, kept, grad)
        if anchored is not None:
            grads[0] = anchored if grads[0] is None else grads[0] + anchored
        return None, None, *grads


def _through_the_layers(ctx: Any, grad: Tensor) -> list[Any]:
    """The backward pass in torch's own operations, for whoever must see or differentiate them."""
    if torch.is_grad_enabled():
        backends.refuse("auto", SECOND_DERIVATIVES)
    saved, first = ctx.saved_tensors, ctx.passes[0]
    x = first.received(saved[0], ctx.counts[0]).values(grad.dtype).movedim(1, -1).reshape(ctx.shape)
    with torch.enable_grad():
        x = x.detach() + saved[-1] if ctx.needs_input_grad[2] else x

    def layers(x: Tensor, *tensors: Tensor | None) -> list[Tensor]:
        for each, (weight, bias, *operands) in zip(
            ctx.passes, _shared_out(ctx.passes, tensors), strict=True
        ):
            y = dense.forward(each.received(x, None).data, weight, bias, each.window)
            x = BUILT_IN.run(
                each.stage.scan, [y.movedim(1, -1).reshape(each.stage.outputs), *operands]
            )[0]
        return [x]

    with torch.autocast(grad.device.type, enabled=False):
        return registry.gradients_of(layers, [x, *ctx.tensors], ctx.needs_input_grad[2:], [grad])


def _backward(ctx: Any, kept: list[list[Any]], upstream: Tensor) -> list[Tensor | None]:
    passes: list[Passes] = ctx.passes
    needs_x, wanted = ctx.needs_input_grad[2], list(_shared_out(passes, ctx.needs_input_grad[3:]))
    grads: list[list[Any]] = [[None] * len(each) for each in wanted]
    grad: Any = upstream
    late: list[Any] = []
    for n, each in reversed(list(enumerate(passes))):
        own, operands = Kept(*kept[n][:_KEPT]), kept.pop()[_KEPT:]
        data = _fired_again(passes[n - 1], kept[-1]) if own.spikes is None else own.spikes
        x, weight = each.received(data, ctx.counts[n]), own.weight
        currents = each.currents(x, weight, own.bias) if own.currents is None else own.currents
        each.plan.overwrites_gradient = grad is not upstream
        grad, *found = each.plan.backward(
            currents, operands, own.checkpoints, [grad], wanted[n][2:]
        )
        grads[n][2:] = found
        del own, currents
        if wanted[n][1]:
            grads[n][1] = products.bias_gradient(each.as_images(grad), weight.dtype)
        # One that is larger than its factors waits, and then takes the place of the currents.
        if waits := wanted[n][0] and x.ones is not None and weight.numel() > grad.numel():
            late.append((n, grad, x, weight))
        goes_on = needs_x or any(map(any, wanted[:n]))
        grad, grads[n][0] = each.gradients(grad, x, weight, (goes_on, wanted[n][0] and not waits))
        if not goes_on:
            break
        grad = grad.view(passes[n - 1].stage.outputs if n else ctx.shape)
    kept.clear()
    for n, *factors in late:
        grads[n][0] = passes[n].gradients(*factors, (False, True))[1]
    return [grad, *(each for stage in grads for each in stage)]


def _fired_again(passes: Passes, kept: list[Any]) -> Tensor:
    currents: Any = Kept(*kept[:_KEPT]).currents
    return passes.fire(currents, kept[_KEPT:], None, False)[0]
