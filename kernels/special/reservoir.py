"""Runs a recurrent network of LIF neurons with STDP: as a dense loop, or event by event.

Weights and membranes are whole multiples of `UNIT`. Their sums are then exact in any order, so all
back ends give the same spikes, though one spike more or less would change everything after it.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.backends.selfcheck import CHECKS, WIDTH, Mismatch
from spiking.kernels.special.reservoir_calls import Fan, ReservoirRun
from spiking.kernels.tensors import registry

UNIT = 2.0**-22
LARGEST_WEIGHT, LARGEST_THRESHOLD, MOST_INCOMING = 2, 10, 250  # So that sums fit in 32 bits.
_NEVER = -(2**30)
_GPU_WORKERS = 1024
_PADDING = 16  # The CPU kernel reads and writes whole vectors.


class Cube(NamedTuple):
    """The reservoir's wiring and its constants."""

    neurons: int
    input_neurons: Tensor
    sources: Tensor  # In rising order.
    targets: Tensor
    weights: Tensor
    threshold: float
    leak: float
    refractory: int


class Outcome(NamedTuple):
    """The spikes of a run, and the weights after it."""

    counts: Tensor  # [samples, neurons]
    firsts: Tensor  # The step of each first spike, or -1.
    raster: Tensor | None  # [samples, steps, neurons]
    weights: Tensor


def run(cube: Cube, x: Tensor, rate: float, raster: bool, backend: str) -> Outcome:
    """`x` is int8, `[samples, steps, inputs]`. With a `rate`, STDP takes the samples in order."""
    counts, firsts, fired, weights = _op(*cube, x, float(rate), raster, backend)
    return Outcome(counts, firsts, fired if raster else None, weights)


def _new_outcome(cube: Cube, x: Tensor, raster: bool, weights: Tensor) -> Outcome:
    samples, steps, _ = x.shape
    return Outcome(
        x.new_zeros(samples, cube.neurons, dtype=torch.int32),
        x.new_full((samples, cube.neurons), -1, dtype=torch.int32),
        x.new_zeros(samples, steps, cube.neurons, dtype=torch.bool) if raster else None,
        weights,
    )


def _as_results(outcome: Outcome) -> tuple[Tensor, ...]:
    return tuple(outcome.counts.new_empty(0) if each is None else each for each in outcome)


def _fake(*given: Any) -> tuple[Tensor, ...]:
    cube, (x, _, raster, _) = Cube(*given[:-4]), given[-4:]
    return _as_results(_new_outcome(cube, x, raster, torch.empty_like(cube.weights)))


def _simulate(*given: Any) -> tuple[Tensor, ...]:
    cube, (x, rate, raster, backend) = Cube(*given[:-4]), given[-4:]
    samples, steps, _ = x.shape
    units = (cube.weights.double() / UNIT).round().int()
    outcome = _new_outcome(cube, x, raster, functional.pad(units, (0, _PADDING))[: len(units)])
    threshold, leak = max(1, round(cube.threshold / UNIT)), round(cube.leak / UNIT)
    whole = cube._replace(threshold=threshold, leak=leak, refractory=min(cube.refractory, steps))
    if backend == "reference":
        _run_dense(whole, x, rate / UNIT, outcome)
    elif samples:
        call = _call(whole, x.contiguous(), rate / UNIT, outcome, backend)
        LAUNCHERS[backend].launch(call, x.new_empty(0, dtype=torch.float32))
    weights = (outcome.weights.double() * UNIT).to(cube.weights.dtype)
    return _as_results(outcome._replace(weights=weights))


_op = registry.define(
    "reservoir(int neurons, Tensor input_neurons, Tensor sources, Tensor targets, Tensor weights,"
    " float threshold, float leak, int refractory, Tensor x, float rate, bool raster, str backend)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    _simulate,
    _fake,
)


def _run_dense(cube: Cube, x: Tensor, rate: float, outcome: Outcome) -> None:
    """The specification. float64 holds the whole numbers exactly."""
    matrix = x.new_zeros(cube.neurons, cube.neurons, dtype=torch.float64)
    linked = torch.zeros_like(matrix, dtype=torch.bool)
    matrix[cube.sources, cube.targets] = outcome.weights.double()
    linked[cube.sources, cube.targets] = True
    together = [slice(n, n + 1) for n in range(len(x))] if rate else [slice(None)]
    for own in together:
        v = torch.zeros_like(outcome.counts[own], dtype=torch.float64)
        last = torch.full_like(outcome.counts[own], _NEVER)
        for step in range(x.shape[1]):
            v = torch.where(step - last <= cube.refractory, 0, v)
            fires = v >= cube.threshold
            v = torch.where(fires, 0, (v - cube.leak).clamp(min=0))
            fires[:, cube.input_neurons] = x[own, step] > 0
            before, last = last.clamp(min=0), torch.where(fires, step, last)
            if rate:
                lags = (step - last).float()
                sizes = (torch.full_like(lags, rate) / lags + 0.5).floor().masked_fill(fires, 0)
                # [neuron, partner]: the partner has fired since the neuron last did.
                change = (fires.T & (last >= before.T)) * sizes
                matrix += linked * (change.T - change)
                matrix.clamp_(-LARGEST_WEIGHT / UNIT, LARGEST_WEIGHT / UNIT)
            v += fires.double() @ matrix
            outcome.firsts[own].masked_fill_(fires & (outcome.counts[own] == 0), step)
            outcome.counts[own] += fires
            if outcome.raster is not None:
                outcome.raster[own, step] = fires
    outcome.weights.copy_(matrix[cube.sources, cube.targets])


def _call(cube: Cube, x: Tensor, rate: float, outcome: Outcome, backend: str) -> ReservoirRun:
    samples, steps, inputs = x.shape
    incoming, places = Fan(None, None), None
    workers = 1 if rate else min(samples, torch.get_num_threads() if x.is_cpu else _GPU_WORKERS)
    rows = 5 + math.ceil(steps / 32) if rate else 4
    if rate and backend != "cpu":
        targets, order = cube.targets.sort(stable=True)
        incoming, places = _fan(targets, cube.sources[order], cube), order.int()
    pitch = cube.neurons + -cube.neurons % 64
    return ReservoirRun(
        neurons=cube.neurons,
        inputs=inputs,
        samples=samples,
        steps=steps,
        threshold=int(cube.threshold),
        leak=int(cube.leak),
        refractory=cube.refractory,
        rate=float(rate),
        outgoing=_fan(cube.sources, cube.targets, cube),
        incoming=incoming,
        weights=outcome.weights,
        incoming_places=places,
        input_neurons=cube.input_neurons.int().contiguous(),
        x=x,
        workers=workers,
        pitch=pitch,
        scratch=x.new_empty(workers, rows, pitch, dtype=torch.int32),
        counts=outcome.counts,
        firsts=outcome.firsts,
        raster=outcome.raster,
    )


def _fan(owners: Tensor, partners: Tensor, cube: Cube) -> Fan:
    neurons = torch.arange(cube.neurons + 1, dtype=owners.dtype, device=owners.device)
    starts = torch.searchsorted(owners.contiguous(), neurons, out_int32=True)
    return Fan(starts, functional.pad(partners.int(), (0, _PADDING)))


def _check(backend: str, device: torch.device, _: torch.dtype) -> None:
    generator = torch.Generator().manual_seed(0)
    linked = (torch.rand(WIDTH, WIDTH, generator=generator) < 0.5).fill_diagonal_(False)
    linked[:, :2] = False
    weights = torch.rand(int(linked.sum()), generator=generator) / 2 - 0.1
    wiring = torch.arange(2), *linked.nonzero().T.contiguous(), weights
    x = torch.randint(2, (2, 9, 2), generator=generator, dtype=torch.int8)

    def outcome(rate: float, backend: str, device: torch.device) -> list[Tensor]:
        inputs, sources, targets, values = (each.to(device) for each in wiring)
        cube = Cube(WIDTH, inputs, sources, targets, values, 0.5, 0.01, 1)
        found = run(cube, x.to(device), rate, True, backend)
        return [each.cpu() for each in found if each is not None]

    for rate in (0, 0.01):
        if not all(
            map(torch.equal, outcome(rate, backend, device), outcome(rate, "reference", x.device))
        ):
            raise Mismatch("in its spikes or weights")


CHECKS["reservoir"] = _check
