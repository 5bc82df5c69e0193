"""What a GPU's first use of a scan is checked against."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends.gpu import geometry
from spiking.kernels.backends.selfcheck import CHECKS, WIDTH, Function, Mismatch, compare
from spiking.kernels.builtin.steps import STEPS
from spiking.kernels.codegen import programs
from spiking.kernels.ir.evaluate import GraphStep
from spiking.kernels.norm import dropout, statistics
from spiking.kernels.runtime import norm_plan, operators, reference
from spiking.kernels.runtime.autograd import ScanFunction
from spiking.kernels.runtime.plan import Scan
from spiking.kernels.tensors.shapes import state_dtype

_CHANNELS = 4
_STEPS = 19  # Enough for a checkpoint.
# A GPU's exp or tanh differs from the CPU's in the last bit, which can move a spike of one neuron.
_STRAY_SHARE = 0.1


def _fused(scan: Scan, x: Tensor, *operands: Tensor | None) -> Sequence[Tensor]:
    found: Sequence[Tensor] = ScanFunction.apply(operators.plan_for(scan, x), x, *operands)  # type: ignore[no-untyped-call]
    return found


def _check_scan(key: str, backend: str, device: torch.device, dtype: torch.dtype) -> None:
    program = programs.find(key)
    traits, graph = program.traits, program.graph
    numbers = tuple(0.25 + 0.5 * (1 + n) / traits.numbers for n in range(traits.numbers))
    options = 0 if graph else STEPS[key].usual.bits
    scan = Scan(
        key, backend, 0, options, numbers, (0.0,) * (traits.states + traits.coefficients), True
    )

    def step(*given: Tensor) -> Sequence[Tensor]:
        if graph:
            return tuple(GraphStep.apply(graph, numbers, *given))  # type: ignore[no-untyped-call]
        return STEPS[key](STEPS[key].usual, *given, *numbers[: len(STEPS[key].numbers)])

    def plain(x: Tensor, *operands: Tensor) -> Sequence[Tensor]:
        states, coefficients = operands[: traits.states], operands[traits.states :]
        found = reference.loop(lambda *varying: step(*varying, *coefficients), x, states, 0)
        return found.output, *found.states

    if program.recurrent:
        _check_recurrent(scan, step, device, dtype)
        return
    for steps, width, choices in geometry.every_kind_of_extent(traits, device, _STEPS, WIDTH):
        for learning in {False, any(traits.learned)}:
            wanted = [True] * traits.states + [learning and each for each in traits.learned]
            shapes = [(steps, width), *[(width,)] * len(wanted)]
            stray = _STRAY_SHARE if graph else 0
            compare(partial(_fused, scan), plain, shapes, wanted, device, dtype, stray, choices)


def _check_recurrent(scan: Scan, step: Function, device: torch.device, dtype: torch.dtype) -> None:
    traits = programs.find(scan.step).traits

    def weak(weight: Tensor) -> Tensor:
        return (weight - 0.5) / len(weight)  # So that a stray spike does not spread.

    def fused(x: Tensor, *operands: Tensor) -> Sequence[Tensor]:
        return _fused(scan, x, *operands[:-2], weak(operands[-2]), operands[-1])

    def plain(x: Tensor, *operands: Tensor) -> Sequence[Tensor]:
        *own, weight, output = operands
        states, outputs = own[: traits.states], []
        for current in x:
            current = current + functional.linear(output, weak(weight))
            output, *states = step(current, *states, *own[traits.states :])
            outputs.append(output)
        return torch.stack(outputs), *states

    for size in WIDTH, geometry.SMALL_RECURRENT + 1:
        for learning in {False, any(traits.learned)}:
            wanted = [True] * traits.states + [learning and each for each in traits.learned]
            shapes = [(3, 2, size), *[(2, size)] * len(wanted), (size, size), (2, size)]
            compare(fused, plain, shapes, [*wanted, True, True], device, dtype, _STRAY_SHARE)


def _check_norm_lif(backend: str, device: torch.device, dtype: torch.dtype) -> None:
    seed, eps, share = torch.tensor([2**32 - 5, 7], device="cpu"), 1e-5, 0.25
    usual, neuron = STEPS["norm_lif"].usual, (0.0, 2.0)
    values = (0.0, 0.0, 0.5, *[0.0] * 5)
    scan = Scan("norm_lif", backend, 0, usual.bits, (*neuron, eps, share, 1.0), values, True)

    def fused(x: Tensor, leak: Tensor, weight: Tensor, bias: Tensor) -> Sequence[Tensor]:
        moments = statistics.moments(x.detach(), 0, backend)
        return _fused(scan, x, None, leak, None, weight, bias, *moments, seed.to(device))

    def plain(x: Tensor, leak: Tensor, weight: Tensor, bias: Tensor) -> Sequence[Tensor]:
        flat = x.to(weight.dtype).flatten(0, 1)
        currents = functional.batch_norm(flat, None, None, weight, bias, True, eps=eps)
        currents = dropout.drop(currents.view(x.shape), seed, share, 0)
        found = reference.loop(
            lambda *varying: STEPS["lif"](usual, *varying, leak, 0.5, *neuron), currents, [0.0], 0
        )
        return found.output.to(dtype), *found.states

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
