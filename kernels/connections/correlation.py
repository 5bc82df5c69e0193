"""The input's gradient of a long convolution over time, which is dense, in the frequency domain."""

import torch
from torch import Tensor
from torch.nn import functional

_BINS_AT_ONCE = 6  # The spectra of all taps at all frequencies would leave the cache.


def correlate(grad_y: Tensor, taps: Tensor) -> Tensor:
    """The sum of `grad_y[t + lag] @ taps[lag].T` over the lags, by overlap and save."""
    (count, inputs, outputs), (rows, samples, _) = taps.shape, grad_y.shape
    steps = rows - count + 1
    if min(count, steps) < 5:
        return sum(grad_y[lag : lag + steps] @ taps[lag].T for lag in range(count))  # type: ignore[return-value]
    blocks = -(-steps // (2 * count))
    hop = -(-steps // blocks)
    size = hop + count - 1
    padded = functional.pad(grad_y, (0, 0, 0, 0, 0, blocks * hop - steps)).flatten(1)
    # The transforms are so short that they are quickest as products with their own matrix.
    bins = torch.arange(size // 2 + 1, dtype=torch.float64)
    angles = torch.outer(bins, torch.arange(size, dtype=torch.float64)) * (2 * torch.pi / size)
    waves = torch.stack([angles.cos(), angles.sin()], 1).to(taps.dtype)
    spectra = torch.stack([waves.flatten(0, 1) @ each.T for each in padded.unfold(0, size, hop)], 1)
    spectra = spectra.view(len(bins), 2, blocks * samples, outputs)
    products = grad_y.new_empty(len(bins), 2, blocks * samples, inputs)
    for own_waves, own_spectra, own_products in zip(
        *(each.split(_BINS_AT_ONCE) for each in (waves, spectra, products)), strict=True
    ):
        gains = (own_waves[..., :count].flatten(0, 1) @ taps.flatten(1)).view(
            -1, 2, inputs, outputs
        )
        for (cosine, sine), spectrum, product in zip(gains, own_spectra, own_products, strict=True):
            torch.mm(spectrum.flatten(0, 1), cosine.T, out=product.flatten(0, 1))
            crossed = (spectrum.flatten(0, 1) @ sine.T).view_as(product)
            product[0].add_(crossed[1])
            product[1].sub_(crossed[0])
    twice = (2 - (bins == 0).int() - (2 * bins == size).int()).to(taps.dtype) / size
    inverse = (waves[..., :hop] * twice[:, None, None]).flatten(0, 1).T
    found = (inverse @ products.flatten(0, 1).flatten(1)).view(hop, blocks, samples, inputs)
    return found.transpose(0, 1).flatten(0, 1)[:steps]
