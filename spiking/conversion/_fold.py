"""Merges each batch norm into the weights before it."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import nn
from torch.nn.utils import fusion

from spiking import SpikeConv2d, SpikeLinear

WEIGHTED = (nn.Conv1d, nn.Conv2d, nn.Linear, SpikeConv2d, SpikeLinear)
_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)
_IDLE = (nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d)


def fold_batch_norm(cnn: nn.Sequential) -> nn.Sequential:
    """A flat copy, without batch norm and dropout, that computes what `cnn` does in evaluation.

    Args:
        cnn: An `nn.Sequential`, in which each batch norm follows weights.

    Example:
        >>> cnn = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.BatchNorm1d(8))
        >>> len(spiking.conversion.fold_batch_norm(cnn))
        1
    """
    return nn.Sequential(*(layer for _, layer in folded_layers(cnn))).eval()


def folded_layers(cnn: nn.Module) -> list[tuple[str, Any]]:
    """Copies of the layers, each with the words that a message names it by."""
    if not _runs_in_order(cnn):
        raise TypeError(
            "cnn must be an nn.Sequential that runs its layers in order; got a"
            f" {type(cnn).__name__}. Put its layers in one."
        )
    layers: list[tuple[str, Any]] = []
    for name, original in _leaves(cnn, ""):
        layer, name = copy.deepcopy(original).eval(), f"Layer {name} ({type(original).__name__})"
        if type(layer) not in _NORMS:
            layers += [(name, layer)] * (type(layer) not in _IDLE)
            continue
        if not layers or type(layers[-1][1]) not in WEIGHTED:
            raise ValueError(
                f"{name} cannot be folded: put it straight after a convolution or nn.Linear."
            )
        if layer.running_mean is None:
            raise ValueError(f"{name} cannot be folded: it needs track_running_stats=True.")
        weighted = layers[-1][1]
        if layer.num_features != len(weighted.weight):
            raise ValueError(
                f"{name} cannot be folded: its features are not the outputs before it."
            )
        # A linear layer is a convolution without a window, and this one copes with affine=False.
        weighted.weight, weighted.bias = fusion.fuse_conv_bn_weights(
            weighted.weight,
            weighted.bias,
            layer.running_mean,
            layer.running_var,
            layer.eps,
            layer.weight,
            layer.bias,
        )
    return layers


def _runs_in_order(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def _leaves(sequence: nn.Module, prefix: str) -> Iterator[tuple[str, Any]]:
    # named_children would list a layer only once, even if it runs twice.
    for name, layer in sequence._modules.items():
        if layer is not None and _runs_in_order(layer):
            yield from _leaves(layer, f"{prefix}{name}.")
        else:
            yield prefix + name, layer
