"""Compares a compiled network with the recorded call, in its outputs and all its gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.ir.network import Refusal
from spiking.kernels.replay.recording import Recording

_ROUNDING = {torch.float64: 1e-9, torch.float32: 1e-4, torch.float16: 1e-2, torch.bfloat16: 5e-2}
# A sum in another order may move a membrane across its threshold, and then all that follows
# differs. How much it may is found by nudging the inputs by so many roundings.
_NUDGES = (64, -64, 512, -512)
_NUDGES_OF_SHORT_TYPES = (1, -1, 2, -2)
_LEEWAY = 4
AUTOCASTING = ("cpu", "cuda", "mps")
Outcome = list[Tensor | None]  # The call's tensors, and then the gradients of its leaves.


def verify(recording: Recording, compiled: Callable[..., Sequence[Tensor]]) -> None:
    """Raises a `Refusal` if they differ by more than rounding can explain."""
    _Verification(recording).check(compiled)


class _Verification:
    def __init__(self, recording: Recording) -> None:
        self.recording, self.generator = recording, torch.Generator().manual_seed(0)
        self.firsts, results = recording.first_values(), recording.results
        self.learned = [value.requires_grad for value in recording.tape.leaves]
        self.tensors = [
            *recording.effects.tensors,
            *(recording.leaves[w.leaf] for w in results.writes),
        ]
        self.seeds = [
            self._random(each).sub_(0.3) if each.grad_fn and torch.is_grad_enabled() else None
            for each in self.tensors
        ]
        floats = [r.dtype for call in recording.network.calls for r in call.results]
        floats = [each for each in set(floats) if each in _ROUNDING] or [torch.float32]
        self.coarsest = max(floats, key=_ROUNDING.__getitem__)

    def check(self, compiled: Callable[..., Sequence[Tensor]]) -> None:
        expected, found = self._expected(), self._outcome(compiled, self.firsts)
        if not self.recording.random_after.are_current() and self.recording.network.draws:
            raise Refusal("draws other random numbers once it is compiled")
        errors = self._errors(found, expected)
        allowed = [rounding := _ROUNDING[self.coarsest]] * len(errors)
        short = self.coarsest.itemsize < 4
        # A plan that does not even repeat itself gets no leeway.
        steady = max(errors, default=0.0) > rounding >= self._spread(compiled, self.firsts, found)
        for nudge in (_NUDGES_OF_SHORT_TYPES if short else _NUDGES) if steady else ():
            if all(map(float.__le__, errors, allowed)):
                return
            self.generator.manual_seed(abs(nudge))
            nudged = [self._nudged(each, nudge) for each in self.firsts]
            # Against its own result, or a fault of the tape would pass for rounding.
            usual = self._spread(compiled, nudged, found)
            allowed = [max(each, _LEEWAY * usual) for each in allowed]
        if not all(map(float.__le__, errors, allowed)):
            what = "outputs" if max(errors[: len(self.tensors)]) > allowed[0] else "gradients"
            cure = "That is a fault of spiking.compile: please report it."
            raise Refusal(f"gives other {what} once it is compiled", cure=cure)

    def _spread(self, network: Any, nudged: Sequence[Tensor], before: Outcome) -> float:
        """One spike more or less reaches some tensors only by luck, so they share their leeway."""
        errors = self._errors(self._outcome(network, nudged), before)
        return max((each for each in errors if each < float("inf")), default=0.0)

    def _expected(self) -> Outcome:
        recording = self.recording
        leaves = [each for each in recording.leaves if each.requires_grad]
        # A backward pass through the user's own graph must leave no trace in it, or beyond it.
        shy = any(each.grad_fn or each._backward_hooks for each in leaves)
        if shy or recording.tape.functions.edits_saved:
            gradients = self._outcome(recording.network, self.firsts)[len(self.tensors) :]
        else:
            gradients = self._gradients(self.tensors, leaves, keeps_graph=True)
        return [*self.tensors, *gradients]

    def _outcome(
        self, network: Callable[..., Sequence[Tensor]], firsts: Sequence[Tensor]
    ) -> Outcome:
        results = self.recording.results
        leaves = [t.detach().requires_grad_(on) for t, on in zip(firsts, self.learned, strict=True)]
        if self.recording.network.draws:
            self.recording.random_before.restore()
        outputs = without_autocast(network, leaves)
        news, written = list(leaves), outputs[len(outputs) - len(results.writes) :]
        for write, new in zip(results.writes, written, strict=True):
            news[write.leaf] = new
        tensors = [*results.tensors(news, outputs), *written]
        return [*tensors, *self._gradients(tensors, [t for t in leaves if t.requires_grad])]

    def _gradients(
        self, tensors: Sequence[Tensor], leaves: Sequence[Tensor], keeps_graph: bool = False
    ) -> Outcome:
        pairs = zip(tensors, self.seeds, strict=True)
        seeded = [(each, seed) for each, seed in pairs if seed is not None and each.requires_grad]
        if not seeded or not leaves:
            return [None] * len(leaves)
        # Given the seeds themselves, autograd would spend half a second importing SymPy.
        total = [(each * seed).real.sum() for each, seed in seeded]
        given = [total, leaves, None, keeps_graph]
        return list(without_autocast(torch.autograd.grad, given, allow_unused=True))

    def _random(self, like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=self.generator, device="cpu").to(like)

    def _nudged(self, tensor: Tensor, roundings: int) -> Tensor:
        """Whole numbers stay as they are, since they may be spikes, masks or counts."""
        if not tensor.is_floating_point():
            return tensor
        size = roundings * torch.finfo(self.coarsest).eps
        tensor = tensor.detach()
        nudged = tensor * (1 + size * (2 * self._random(tensor) - 0.5))
        return nudged.where(tensor != tensor.round(), tensor)

    def _errors(self, found: Outcome, expected: Outcome) -> list[float]:
        """Each relative to its tensor's size. A gradient that should be 0 holds only rounding."""
        sizes = [_size(each) for each in expected]
        floor = 0.01 * max(sizes[len(self.tensors) :], default=0.0)
        return [
            _distance(a, b) / (max(size, floor * (n >= len(self.tensors))) or 1.0)
            for n, (a, b, size) in enumerate(zip(found, expected, sizes, strict=True))
        ]


def _size(tensor: Tensor | None) -> float:
    """The root of its mean square, without what is not finite."""
    if tensor is None or not tensor.numel():
        return 0.0
    values = tensor.detach().cpu()
    values = values.abs() if values.is_complex() else values
    return float(values.double().nan_to_num(0, 0, 0).square().mean().sqrt())


def _distance(found: Tensor | None, expected: Tensor | None) -> float:
    if found is None or expected is None:
        return _size(expected if found is None else found)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return float("inf")
    if not found.isfinite().equal(expected.isfinite()):
        return float("inf")
    return _size(
        found ^ expected if found.dtype == torch.bool else found.detach() - expected.detach()
    )


def without_autocast(function: Callable[..., Any], args: Sequence[Any], **kwargs: Any) -> Any:
    """A network holds its casts already."""
    for device in AUTOCASTING:
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return without_autocast(function, args, **kwargs)
    return function(*args, **kwargs)
