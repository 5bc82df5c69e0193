"""The activation that an integrate-and-fire neuron's rate can equal."""

from torch import Tensor, nn

from spiking import checks


class ClampQuantize(nn.Module):
    """An activation that clamps to 0..1 and rounds down, as a neuron's count of spikes does.

    The gradient is the clamp's: it passes straight through the rounding.

    Args:
        levels: The number of steps between 0 and 1. With 0, it only clamps.
        round_up: Whether it rounds up.
        nearest: Whether it rounds to the nearest level.

    Example:
        >>> spiking.conversion.ClampQuantize(4)(torch.tensor([-1, 0.6, 2]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    nearest = False  # For a pickle that has none.

    def __init__(self, levels: int = 0, *, round_up: bool = False, nearest: bool = False) -> None:
        super().__init__()
        checks.require(
            not (round_up and nearest), "round_up", "be false to round to the nearest", round_up
        )
        self.nearest = nearest
        self.levels, self.round_up = checks.count("levels", levels, 0), round_up

    def forward(self, x: Tensor) -> Tensor:
        clamped = x.clamp(0, 1)
        if not self.levels:
            return clamped
        scaled = clamped.detach() * self.levels
        scaled = scaled.add_(0.5) if self.nearest else scaled
        rounded = (scaled.ceil_() if self.round_up else scaled.floor_()).div_(self.levels)
        return rounded + (clamped - clamped.detach()) if clamped.requires_grad else rounded

    def extra_repr(self) -> str:
        return (
            f"levels={self.levels}"
            + ", round_up=True" * self.round_up
            + ", nearest=True" * self.nearest
        )
