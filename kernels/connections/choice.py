"""Whether `auto` leaves a connection on the CPU to torch. bench/test_never_slower.py times it."""

from torch import Tensor, strided
from torch.compiler import is_compiling

from spiking.kernels.connections import scatter
from spiking.kernels.tensors.plain import is_plain

# With fewer products, torch is done before our kernel has started. Many rows repay it sooner.
_FEWEST_PRODUCTS, _FEWEST_WITH_MANY_ROWS = 2**24, 2**22
_HIGHEST_RATE = 0.2  # Above it, our kernels win only where they have much to do.
_FEWEST_CHANNELS, _MANY_CHANNELS = 32, 128
_ENOUGH_ROWS, _MANY_ROWS = 128, 512
_WORTH_BITS = 2**20  # So many spikes are kept as bits even where that takes a little longer.


def torch_is_faster(x: Tensor, weight: Tensor) -> bool:
    """From the sizes, and if need be from a sample of the input. Never from a clock."""
    if is_compiling() or not x.is_cpu:
        return False
    shape, count = weight.shape, x.numel()
    has_many_rows = len(shape) == 2 and count >= _MANY_ROWS * shape[1]
    fewest = _FEWEST_WITH_MANY_ROWS if has_many_rows else _FEWEST_PRODUCTS
    if count * weight.numel() <= fewest * shape[1]:
        return True
    if x.layout != strided or x.is_nested or not is_plain(x):
        return False
    if len(shape) == 2:
        is_large = count >= _ENOUGH_ROWS * shape[1]
    else:
        # Our kernels want the channels last, and few of them do not repay two transpositions.
        transposes = x.dim() > 2 and x.stride(-3) != 1
        if transposes and shape[1] < _FEWEST_CHANNELS:
            return True
        is_large = count >= _WORTH_BITS and (shape[1] >= _MANY_CHANNELS or not transposes)
    return not is_large and scatter.rate_of(x.detach()) > _HIGHEST_RATE
