"""What a GPU's first use of a scan is checked against."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends.gpu import geometry
from spiking.kernels.backends.gpu.variants import Variant
from spiking.kernels.backends.layout import Layout
from spiking.kernels.backends.selfcheck import CHECKS, WIDTH, Mismatch
from spiking.kernels.builtin.steps import STEPS
from spiking.kernels.codegen import programs
from spiking.kernels.codegen.calls import Extent
from spiking.kernels.ir.evaluate import OneStep
from spiking.kernels.ir.step import PRODUCTS, Step
from spiking.kernels.norm import dropout, statistics
from spiking.kernels.runtime import norm_plan, operators
from spiking.kernels.runtime.comparison import compare
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.kernels.runtime.reference import BUILT_IN
from spiking.kernels.tensors.shapes import state_dtype

_CHANNELS, _SAMPLES = 4, 2
_STEPS = 19  # Enough for a checkpoint.
# A GPU's exp or tanh differs from the CPU's in the last bit, which can move a spike of one neuron.
_STRAY_SHARE = 0.1


def _fused(scan: Scan, x: Tensor, *operands: Tensor | None) -> Sequence[Tensor]:
    return operators.differentiable(operators.plan_for(scan, x), None, x, operands)


def variant_of(scan: Scan, x: Tensor, operands: Tensors, differentiable: bool) -> Variant | None:
    """What this call will launch. None if its check has only one form."""
    program = programs.find(scan.step)
    if program.schedule or scan.step in CHECKS:
        return None
    traits = program.traits
    given = operands[: traits.states + traits.coefficients] or [None] * len(scan.values)
    wanted = tuple(each is not None and each.requires_grad for each in given)
    return Variant(
        geometry.smallest_like(traits, Layout(x, scan.time_dim).extent, x),
        scan.options,
        tuple(None if each is None else each.numel() > 1 for each in given),
        wanted if differentiable else None,
        scan.keeps_state,
        scan.traced,
    )


def _every_kind(program: programs.Program, device: torch.device) -> list[Variant]:
    traits, fixed = program.traits, (False,) * program.traits.coefficients
    options = 0 if program.step else STEPS[program.key].usual.bits
    per_neuron = (True,) * (traits.states + traits.coefficients)
    kinds = geometry.every_kind_of_extent(traits, device, _STEPS, WIDTH)
    wanted = dict.fromkeys((True,) * traits.states + own for own in (traits.learned, fixed))
    every = [
        Variant(Extent(1, steps, width), options, per_neuron, own, True, (), choices)
        for steps, width, choices in kinds
        for own in wanted
    ]
    return every[:1] if program.schedule else every  # A resident step has one kernel a pass.


def _check_scan(
    key: str, variant: Variant | None, backend: str, device: torch.device, dtype: torch.dtype
) -> None:
    program = programs.find(key)
    for each in [variant] if variant else _every_kind(program, device):
        _check_variant(program, each, backend, device, dtype)


def _check_variant(
    program: programs.Program,
    variant: Variant,
    backend: str,
    device: torch.device,
    dtype: torch.dtype,
) -> None:
    traits, step, (groups, steps, width) = program.traits, program.step, variant.extent
    numbers = tuple(0.25 + 0.5 * (1 + n) / traits.numbers for n in range(traits.numbers))
    fixed = traits.states + traits.coefficients
    stop = fixed + len(traits.inputs) - 1
    values = tuple(0.7 - 0.4 * n / fixed for n in range(fixed))
    results = variant.keeps_state, variant.traced
    scan = Scan(program.key, backend, 0, variant.options, numbers, values, *results)

    def prepared(x: Tensor, operands: Sequence[Tensor]) -> list[Any]:
        pairs = zip(operands, variant.per_neuron, strict=False)
        present = [None if own is None else each for each, own in pairs]
        inputs = [each.to(x.dtype) for each in operands[fixed:stop]]
        # Weak weights, so that a stray spike does not spread.
        return [*present, *inputs, *[(w - 0.5) / len(w) for w in operands[stop:]]]

    def fused(x: Tensor, *operands: Tensor) -> Sequence[Tensor]:
        if groups > 1:
            x = x.transpose(0, 1).contiguous().transpose(0, 1)
        return _fused(scan, x, *prepared(x, operands))

    def plain(x: Tensor, *operands: Tensor) -> Sequence[Tensor]:
        if step is None:
            return BUILT_IN.run(scan, [x, *prepared(x, operands)])
        return _evaluated(step, scan, x, prepared(x, operands))

    can_learn = [True] * traits.states + [*traits.learned]
    wanted = [*map(operator.and_, variant.wanted or (), can_learn), *traits.inputs[1:]]
    if step and program.schedule:
        wanted += [any(n == use.weight for use in step.weight_uses) for n in range(step.weights)]
        shapes = _resident_shapes(step)
    else:
        inputs = [(steps,) if uniform else (steps, groups, width) for uniform in traits.uniform]
        operands = [(width,) if own else () for own in variant.per_neuron]
        shapes = [inputs[0], *operands, *inputs[1:]]
    gradients = None if variant.wanted is None else wanted
    stray = _STRAY_SHARE if step else 0
    compare(fused, plain, shapes, gradients, device, dtype, stray, variant.choices)


def _resident_shapes(step: Step) -> list[tuple[int, ...]]:
    """Those of x and the operands. One that the step does not read gets a width of 1."""
    widths = {(node.op, int(node.value)): node.width for node in step.nodes}
    gradients = {"x": step.input_gradients, "coefficient": step.learned, "state": step.updates}

    def shapes(op: str, *ahead: int) -> list[tuple[int, ...]]:
        known = [
            widths.get((op, n), 1) if g is None else step.nodes[g].width
            for n, g in enumerate(gradients[op])
        ]
        return [(*ahead, width) for width in known]

    x, *others = shapes("x", _STEPS, _SAMPLES)
    matrices = {
        int(n.value): n.geometry[1:][:: 1 if n.op == "product" else -1]
        for n in step.nodes
        if n.op in PRODUCTS
    }
    weights = [matrices.get(n, (1, 1)) for n in range(step.weights)]
    return [x, *shapes("state", _SAMPLES), *shapes("coefficient", _SAMPLES), *others, *weights]


def _evaluated(step: Step, scan: Scan, x: Tensor, given: Tensors) -> Sequence[Tensor]:
    """The step's graph in a plain loop."""
    count, fixed, real = len(step.updates), len(scan.values), state_dtype(x)
    operands = [
        torch.tensor(scan.values[n], dtype=real) if each is None else each
        for n, each in enumerate(given)
    ]
    stop, states, results = fixed + len(step.uniform) - 1, operands[:count], []
    if not step.mixes:
        states = [each.expand(x.shape[1:]) for each in states]
    for now in zip(*[each.to(real) for each in (x, *operands[fixed:stop])], strict=True):
        constants = *operands[count:fixed], *operands[stop:]
        results.append(OneStep.apply(step, scan.numbers, *now, *states, *constants))  # type: ignore[no-untyped-call]
        states = results[-1][-count:]
    sequences = [torch.stack(each) for each in zip(*results, strict=True)]
    outputs = [each.to(x.dtype) for each in sequences[:-count]]
    return [*outputs, *states * scan.keeps_state, *(sequences[n - count] for n in scan.traced)]


def _check_norm_lif(backend: str, device: torch.device, dtype: torch.dtype) -> None:
    seed, eps, share = torch.tensor([2**32 - 5, 7], device="cpu"), 1e-5, 0.25
    usual, neuron = STEPS["norm_lif"].usual, (0.0, 2.0)
    values = (0.0, 0.0, 0.5, *[0.0] * 5)
    scan = Scan("norm_lif", backend, 0, usual.bits, (*neuron, eps, share, 1.0), values, True)

    def fused(x: Tensor, leak: Tensor, weight: Tensor, bias: Tensor) -> Sequence[Tensor]:
        moments = statistics.moments(x.detach(), 0, backend)
        return _fused(scan, x, None, leak, None, weight, bias, *moments, seed.to(device))

    def plain(x: Tensor, leak: Tensor, weight: Tensor, bias: Tensor) -> Sequence[Tensor]:
        return BUILT_IN.run(scan, [x, None, leak, None, weight, bias, None, None, seed])

    traits = programs.find("norm_lif").traits
    for steps, width, choices in geometry.every_kind_of_extent(traits, device, _STEPS, WIDTH):
        shapes = [(steps, width // _CHANNELS, _CHANNELS), (), (_CHANNELS,), (_CHANNELS,)]
        # The statistics round differently, so among very many neurons a spike may move.
        stray = _STRAY_SHARE * (width > WIDTH)
        compare(fused, plain, shapes, [True] * 3, device, dtype, stray, choices)
    _check_tracking(scan, device, dtype)


def _check_tracking(scan: Scan, device: torch.device, dtype: torch.dtype) -> None:
    """A chain pools the neurons, moves the running statistics and folds them in one launch."""
    generator, momentum = torch.Generator().manual_seed(0), 0.3
    x = torch.randn(3, 5, _CHANNELS, generator=generator).to(dtype)
    weight, bias, mean, variance = 0.5 + torch.rand(4, _CHANNELS, generator=generator).to(
        state_dtype(x)
    )
    norm = [each.to(device, copy=True) for each in (weight, bias, mean, variance)]
    tracking = statistics.Tracking(batches := torch.tensor(6, device=device), momentum)
    plan = norm_plan.FoldedPlan(scan, x.to(device), range(x.dim()))
    scale, shift = plan.fold([None] * 3 + [*norm, None], x.to(device), tracking)[3:5]
    flat, (eps, share) = x.to(weight.dtype).flatten(0, 1), scan.numbers[2:4]
    currents = functional.batch_norm(flat, mean, variance, weight, bias, True, momentum, eps)
    found = flat * scale.cpu() + shift.cpu(), *norm[2:], batches
    right = currents * dropout.gain(share), mean, variance, torch.tensor(7)
    for ours, expected in zip(found, right, strict=True):
        if not torch.allclose(ours.cpu(), expected, atol=1e-4):
            raise Mismatch("in batch norm's statistics")


CHECKS.update(scan=_check_scan, norm_lif=_check_norm_lif)
