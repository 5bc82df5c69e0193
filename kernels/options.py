"""The settings of each operation that are not tensors."""

from typing import NamedTuple


class LifOptions(NamedTuple):
    leak_kind: str  # "none", "tau" (divide by the leak) or "rate" (multiply by it)
    rest: float
    decay_input: bool
    hard_reset: bool
    detach_reset: bool
    surrogate: str
    sharpness: float
    time_dim: int
    keep_trace: bool
