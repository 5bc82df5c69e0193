"""Draws the very numbers that torch's CPU generator would, several times faster."""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.ir.network import Shape

_STATE_BYTES = 5056


class UniformDraws(NamedTuple):
    """twister.h has the same call."""

    state: Tensor
    count: int  # type: ignore[assignment]
    is_wide: int
    probabilities: Tensor | None
    probability: float
    drawn: Tensor


class FastDraw(NamedTuple):
    """Numbers from 0 to 1; or spikes, with one `probability` or with a tensor of them."""

    shape: Shape
    dtype: torch.dtype
    probability: float | None = None
    generator: torch.Generator | None = None

    @property
    def draws(self) -> bool:
        return True

    def __call__(self, probabilities: Tensor | None = None) -> Tensor:
        generator = self.generator or torch.default_generator
        if probabilities is not None:
            probabilities = probabilities.detach().contiguous()
            low, high = map(float, probabilities.aminmax())
            if not 0 <= low <= high <= 1:
                return torch.bernoulli(probabilities, generator=generator)  # It has the words.
        drawn = torch.empty(self.shape, dtype=self.dtype, device="cpu")
        wide = self.dtype == torch.float64 or self.probability is not None
        state, probability = (
            generator.get_state(),
            -1.0 if self.probability is None else self.probability,
        )
        cpu.launch(
            UniformDraws(state, drawn.numel(), int(wide), probabilities, probability, drawn), drawn
        )
        generator.set_state(state)
        return drawn


@cache
def equals_torch(dtype: torch.dtype, probability: float | None, takes_a_tensor: bool) -> bool:
    """torch draws in other ways in some builds, and on some processors."""
    ours, theirs = (torch.Generator().manual_seed(1) for _ in range(2))
    if ours.get_state().numel() != _STATE_BYTES:
        return False
    chances = torch.linspace(0, 1, 4099, dtype=dtype, device="cpu")
    given: Any = chances if takes_a_tensor else probability
    found = FastDraw(tuple(chances.shape), dtype, probability, ours)(
        chances if takes_a_tensor else None
    )
    blank = torch.empty_like(chances)
    blank.uniform_(generator=theirs) if given is None else blank.bernoulli_(given, generator=theirs)
    return found.equal(blank) and ours.get_state().equal(theirs.get_state())
