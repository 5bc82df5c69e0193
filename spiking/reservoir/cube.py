"""NeuCube's cube: recurrent LIF neurons in space, which learn by STDP."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from spiking import checks
from spiking.kernels import backends
from spiking.kernels.special import reservoir
from spiking.kernels.special.reservoir import LARGEST_THRESHOLD, LARGEST_WEIGHT, MOST_INCOMING, UNIT
from spiking.reservoir import wiring
from spiking.resizable import Resizable

_RATE_SCALE = 0.1  # NeuCube's own.
_SILENT = 0.01  # Spikes for each input spike.
_SATURATED = 0.75  # Of the most spikes that the refractory time allows.


@dataclass(frozen=True)
class Activity:
    """What a `Reservoir` returns.

    Attributes:
        counts: Each neuron's number of spikes, `[B, neurons]`.
        first_steps: The step of its first spike, or -1 without any.
        raster: All spikes, `[T, B, neurons]`, if they were asked for.

    Example:
        >>> cube = spiking.Reservoir(torch.rand(3, 3), 4)
        >>> spikes = (torch.rand(50, 2, 3) < 0.3).float()
        >>> cube(spikes, raster=True).raster.shape
        torch.Size([50, 2, 64])
    """

    counts: Tensor
    first_steps: Tensor
    raster: Tensor | None


class Reservoir(Resizable):
    """NeuCube's reservoir: randomly wired spiking neurons in space, which learn by STDP.

    Calling it runs the frozen cube, and `learn` changes its weights. The wiring is drawn from
    torch's generator.

    Args:
        inputs: `[inputs, 3]` positions, from 0 to 1 across the neurons, as
            `spiking.datasets.electrode_positions` gives. Each takes the nearest free neuron, which
            then fires where its input is above 0.
        neurons: A cube's side, three sides, or `[N, 3]` points.
        radius: Neurons within this distance are linked. Its unit is the usual distance between
            neighbours.
        inhibitory: The share of links that are negative.
        long_distance: The share of neurons that also send a far link.
        v_threshold: The voltage at which a neuron fires.
        leak: What the voltage loses in each step.
        refractory: The steps for which a neuron is deaf after a spike.
        stdp_rate: The learning rate of `learn`.
        backend: `"auto"`, `"cpu"`, `"cupy"` or `"reference"`.

    Shapes:
        Spikes `[T, B, inputs]` in, and an `Activity` out.

    Example:
        >>> cube = spiking.Reservoir(torch.rand(3, 3), 4)
        >>> spikes = (torch.rand(50, 2, 3) < 0.3).float()
        >>> cube.learn(spikes).counts.shape
        torch.Size([2, 64])
    """

    points: Tensor
    input_neurons: Tensor
    sources: Tensor
    targets: Tensor
    weights: Tensor

    def __init__(
        self,
        inputs: ArrayLike,
        neurons: int | Sequence[int] | ArrayLike = 10,
        *,
        radius: float = 2.5,
        inhibitory: float = 0.2,
        long_distance: float = 0.01,
        v_threshold: float = 0.5,
        leak: float = 0.002,
        refractory: int = 6,
        stdp_rate: float = 0.01,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.v_threshold, self.leak, self.refractory = v_threshold, leak, refractory
        self.stdp_rate, self.backend = stdp_rate, backends.check_name(backend)
        self._check_constants()
        points, positions = _points(neurons), _coordinates("inputs", inputs)
        inside = bool(((positions >= 0) & (positions <= 1)).all())
        checks.require(inside, "inputs", "lie from 0 to 1", f"up to {np.abs(positions).max():g}")
        rule = f"outnumber the {len(positions)} inputs"
        checks.require(len(points) > len(positions), "neurons", rule, len(points))
        checks.require(checks.number("radius", radius) >= 1, "radius", "be at least 1", radius)
        chosen = wiring.nearest_free(points, positions)
        sources, targets, weights = wiring.small_world(
            points,
            chosen,
            radius,
            checks.probability("inhibitory", inhibitory),
            checks.probability("long_distance", long_distance),
            np.random.default_rng(int(torch.randint(2**62, (), device="cpu"))),
        )
        most = np.bincount(targets, minlength=1).max()
        rule = f"give no neuron more than {MOST_INCOMING} incoming connections"
        checks.require(most <= MOST_INCOMING, "radius", rule, f"{radius}, which gives {most}")
        numbers = {"points": points, "weights": np.round(weights / UNIT) * UNIT}
        for name, values in numbers.items():
            self.register_buffer(name, torch.from_numpy(values).float())
        for name, indices in ("input_neurons", chosen), ("sources", sources), ("targets", targets):
            self.register_buffer(name, torch.from_numpy(indices).int())

    def forward(self, spikes: Tensor, *, raster: bool = False) -> Activity:
        """Each sample starts from rest, and they run in parallel."""
        return self._run(spikes, 0.0, raster, 1)

    def learn(self, spikes: Tensor, rounds: int = 1, *, raster: bool = False) -> Activity:
        """Takes the samples in order, `rounds` times, and returns the last round's activity."""
        rate = _RATE_SCALE * self.stdp_rate / math.sqrt(checks.count("rounds", rounds))
        return self._run(spikes, rate, raster, rounds)

    @torch.no_grad()
    def _run(self, spikes: Tensor, rate: float, raster: bool, rounds: int) -> Activity:
        self._check_constants()
        self._check_wiring()
        if spikes.dim() != 3 or spikes.shape[2] != len(self.input_neurons):
            raise ValueError(
                f"spikes must have shape [T, B, {len(self.input_neurons)}]; got {[*spikes.shape]}"
            )
        if spikes.device != self.weights.device:
            raise ValueError(
                f"spikes are on {spikes.device}, and the reservoir is on {self.weights.device}"
            )
        x = spikes.transpose(0, 1).to(torch.int8, memory_format=torch.contiguous_format)
        if not (x.equal(spikes.transpose(0, 1)) and x.equal(x.sign())):
            raise ValueError("spikes must be -1, 0 or 1: see spiking.encoders")
        backend = backends.resolve(self.backend, "reservoir", x.device, torch.float32)
        wiring = len(self.points), self.input_neurons, self.sources, self.targets, self.weights
        cube = reservoir.Cube(*wiring, self.v_threshold, self.leak, self.refractory)
        for _ in range(rounds):
            counts, firsts, fired, weights = reservoir.run(cube, x, rate, raster, backend)
            if rate:
                self.weights.copy_(weights)
        self._warn_if_useless(counts, len(spikes))
        return Activity(counts, firsts, None if fired is None else fired.transpose(0, 1))

    def _check_constants(self) -> None:
        checks.positive_number("v_threshold", self.v_threshold)
        checks.count("refractory", self.refractory, 0)
        tops = {"v_threshold": LARGEST_THRESHOLD, "leak": LARGEST_THRESHOLD, "stdp_rate": 10}
        for name, top in tops.items():
            value = checks.number(name, getattr(self, name))
            checks.require(0 <= value <= top, name, f"be from 0 to {top}", value)

    def _check_wiring(self) -> None:
        """The buffers may come from a file, and the kernels use them as addresses."""
        inputs, sources, targets = indices = self.input_neurons, self.sources, self.targets
        if not (
            sources.shape == targets.shape == self.weights.shape
            and all(each.dim() == 1 and not each.is_floating_point() for each in indices)
            and all(each.equal(each.clamp(0, len(self.points) - 1)) for each in indices)
            and (sources.diff() >= 0).all()
            and len(inputs.unique()) == len(inputs)
            and (incoming := targets.bincount(minlength=len(self.points))).max() <= MOST_INCOMING
            and not incoming[inputs].any()
        ):
            raise ValueError(
                "The wiring is damaged: each connection needs a source, in rising order, a target"
                f" that is no input and has at most {MOST_INCOMING} of them, and a weight."
            )
        if not (self.weights.abs() <= LARGEST_WEIGHT).all():
            raise ValueError(f"weights must lie from -{LARGEST_WEIGHT} to {LARGEST_WEIGHT}")

    def _warn_if_useless(self, counts: Tensor, steps: int) -> None:
        given = int(counts[:, self.input_neurons].sum())
        fired = int(counts.sum()) - given
        others = len(self.points) - len(self.input_neurons)
        most = len(counts) * others * math.ceil(steps / (self.refractory + 1))
        if most and fired <= _SILENT * given:
            message = "silent: lower v_threshold, or give it more input spikes"
        elif most and fired >= _SATURATED * most:
            message = "saturated: raise v_threshold or inhibitory, or lower stdp_rate"
        else:
            return
        warnings.warn(f"The reservoir is {message}.", RuntimeWarning, stacklevel=2)

    def extra_repr(self) -> str:
        return (
            f"{len(self.points)} neurons, {len(self.input_neurons)} inputs,"
            f" {len(self.weights)} connections, backend={self.backend!r}"
        )


def _points(neurons: int | Sequence[int] | ArrayLike) -> wiring.Points:
    given = np.asarray(neurons)
    if given.ndim == 2:
        return _coordinates("neurons", given)
    checks.require(given.shape in ((), (3,)), "neurons", "be 1 or 3 sides, or points", neurons)
    sides = [checks.count("neurons", side) for side in np.broadcast_to(given, 3).tolist()]
    return np.indices(sides, float).reshape(3, -1).T.copy()


def _coordinates(name: str, given: ArrayLike) -> wiring.Points:
    values = np.asarray(given)
    fits = values.ndim == 2 and values.shape[1] == 3 and len(values) and values.dtype.kind in "fiu"
    checks.require(bool(fits), name, "be [N, 3] coordinates", f"{values.dtype} {values.shape}")
    checks.require(bool(np.isfinite(values).all()), name, "be finite", "NaN or infinity")
    return np.array(values, float, order="C")
