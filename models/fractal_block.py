"""The fractal block of Fractal-SNN, and the blocks that its paper puts in its place.

Each takes `[steps, batch, features]` and returns that shape.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from spiking import SpikeLinear, checks

DROP_PATHS = ("inverted", "plain", "none")
Maker = Callable[..., nn.Module]


class DropPath(nn.Module):
    """In training, silences each sample's path with probability `rate`."""

    def __init__(self, rate: float, kind: str = "inverted") -> None:
        super().__init__()
        checks.require(0 <= rate < 1, "path_dropout", "be at least 0 and below 1", rate)
        self.rate = 0.0 if checks.choice("drop_path", kind, DROP_PATHS) == "none" else rate
        self.gain = 1 / (1 - rate) if kind == "inverted" else 1.0

    def forward(self, path: Tensor, other: Tensor) -> Tensor:
        """Their sum. Each is dropped on its own, so both may be: only then is the mean unbiased."""
        if not self.training or not self.rate:
            return path + other
        kept = torch.rand(2, path.shape[1], 1, device=path.device).ge_(self.rate)
        first, second = kept.to(path.dtype).mul_(self.gain).unbind()
        return torch.addcmul(path * first, other, second)


class Fractal(nn.Module):
    """F_depth = F_(depth - 1), a soma and another F_(depth - 1), summed with one axon.

    With `same_axons` they are all one linear filter. So a sum is filtered in place of its terms,
    and spikes meet a soma's weights before their axon, while they are still events.
    """

    def __init__(
        self, depth: int, axon: Maker, soma: Maker, join: Maker, same_axons: bool, on_spikes: bool
    ) -> None:
        super().__init__()
        self.same_axons = same_axons
        first, second = (
            fractal(depth - 1, axon, soma, join, same_axons, s) for s in (on_spikes, True)
        )
        own = soma(on_spikes=on_spikes and same_axons and depth == 2)
        self.long, self.short, self.join = nn.Sequential(first, own, second), axon(), join()

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = (
            self.short(self._unfiltered(x))
            if self.same_axons
            else self.join(self.long(x), self.short(x))
        )
        return y

    def _unfiltered(self, x: Tensor) -> Tensor:
        parts: Any = self.long
        first, soma, second = parts
        early = isinstance(soma, nn.Sequential) and isinstance(soma[0], SpikeLinear)
        spikes = soma[1](first(soma[0](x))) if early else soma(first(x))
        long = second._unfiltered(spikes) if isinstance(second, Fractal) else spikes
        joined: Tensor = self.join(long, x)
        return joined


def fractal(
    depth: int, axon: Maker, soma: Maker, join: Maker, same_axons: bool, on_spikes: bool = False
) -> nn.Module:
    return axon() if depth == 1 else Fractal(depth, axon, soma, join, same_axons, on_spikes)


def chain(axons: int, axon: Maker, soma: Maker) -> nn.Module:
    """One path alone: axons, with a soma between each two."""
    return nn.Sequential(*((soma if place % 2 else axon)() for place in range(2 * axons - 1)))


class Convolution(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(features, features, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.conv(x.permute(1, 2, 0))).permute(2, 0, 1)


class Memory(nn.Module):
    """An LSTM. With two directions, their sum."""

    def __init__(self, features: int, bidirectional: bool) -> None:
        super().__init__()
        self.lstm = nn.LSTM(features, features, bidirectional=bidirectional)

    def forward(self, x: Tensor) -> Tensor:
        return torch.sum(self.lstm(x)[0].unflatten(2, (-1, x.shape[2])), dim=2)
