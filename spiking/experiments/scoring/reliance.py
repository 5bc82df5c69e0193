"""How much any model relies on each electrode and band: Breiman's permutation importance.

One part of a test segment is swapped for that of a training segment, which is as plausible but says
nothing of this segment's class. What the true class's score then loses is the reliance on it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from spiking.datasets.signals.features import BANDS
from spiking.experiments.data.segments import SegmentTable
from spiking.experiments.folds.splits import Fold
from spiking.experiments.training import checkpoints
from spiking.experiments.training.trained_model import TrainedModel, scaled_batches
from spiking.models.common.segmentations import Coefficients

Swap = Callable[[Tensor, Tensor], Tensor]  # From scaled segments and their donors.

# A fold's cost is that of testing so many segments, or of the fewest for each part.
_PASSES, _FEWEST_SEGMENTS, _MOST_BANDS = 1024, 8, 12
_HERTZ = {"delta": (0, 4)} | BANDS


def measure(
    model: TrainedModel, table: SegmentTable, fold: Fold, device: str
) -> dict[str, dict[str, float]]:
    """For `electrodes` and `bands`, each one's loss, as a share of all classes' scores."""
    electrodes: dict[str, Swap] = {
        name: partial(_at, 3, [n]) for n, name in enumerate(model.channels)
    }
    swaps = {
        (kind, name): swap
        for kind, own in {"electrodes": electrodes, "bands": _band_swaps(model)}.items()
        for name, swap in own.items()
        if len(own) > 1
    }
    if not swaps:
        return {}
    rng, count = np.random.default_rng(0), max(_FEWEST_SEGMENTS, _PASSES // len(swaps))
    test = table.take(np.sort(rng.permutation(fold.test)[:count]))
    donors = table.take(rng.choice(fold.train, len(test.rows))).read_by(
        model._recipe, model._scaler
    )
    truth = torch.from_numpy(test.rows.label.to_numpy()[:, None] == np.array(model.classes, object))

    @torch.no_grad()
    def true_shares(network: torch.nn.Module, segments: Tensor, rows: slice) -> float:
        checkpoints.seed(0, device)  # Random spikes must be the same with and without the swap.
        scores = model._recipe.scores(network, model._as_input(segments)).cpu() + 1e-12
        return float((scores / scores.sum(1, keepdim=True))[truth[rows]].sum())

    losses = dict.fromkeys(swaps, 0.0)
    for network, scaled, rows in scaled_batches(model, test):
        whole = true_shares(network, scaled, rows)
        for part, swap in swaps.items():
            losses[part] += whole - true_shares(network, swap(scaled, donors[rows]), rows)
    found: dict[str, dict[str, float]] = {}
    for (kind, name), loss in losses.items():
        found.setdefault(kind, {})[name] = float(np.nan_to_num(loss / len(test.rows)))
    return found


def _band_swaps(model: TrainedModel) -> dict[str, Swap]:
    bands, segmentation = model._inputs.bands, model._recipe.segmentation
    if bands == ["signal"] and not isinstance(segmentation, Coefficients):
        hertz = np.arange(model._inputs.frames // 2 + 1) / segmentation.seconds
        return {name: partial(_in_spectrum, own) for name, own in _by_band(hertz).items()}
    if all(name.endswith(" Hz") for name in bands):
        hertz = np.array([float(name.split()[0]) for name in bands])
        return {name: partial(_at, 2, own) for name, own in _by_band(hertz).items()}
    few = len(bands) <= _MOST_BANDS
    return {name: partial(_at, 2, [place]) for place, name in enumerate(bands) if few}


def _by_band(hertz: np.ndarray) -> dict[str, list[int]]:
    found = {name: (hertz >= low) & (hertz < high) for name, (low, high) in _HERTZ.items()}
    return {name: np.flatnonzero(inside).tolist() for name, inside in found.items() if inside.any()}


def _at(axis: int, places: list[int], own: Tensor, donors: Tensor) -> Tensor:
    chosen = torch.tensor(places)
    return own.index_copy(axis, chosen, donors.index_select(axis, chosen))


def _in_spectrum(bins: list[int], own: Tensor, donors: Tensor) -> Tensor:
    mixed = _at(1, bins, torch.fft.rfft(own, dim=1), torch.fft.rfft(donors, dim=1))
    return torch.fft.irfft(mixed, own.shape[1], dim=1).contiguous()  # type: ignore[no-any-return]
