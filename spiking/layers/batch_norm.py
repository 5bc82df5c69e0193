"""LIF neurons with batch norm and dropout ahead of them, in one pass."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from spiking import checks
from spiking.kernels import backends
from spiking.kernels.norm import dropout, statistics
from spiking.kernels.runtime import run
from spiking.kernels.runtime.plan import Scan
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.plain import transform_over
from spiking.kernels.tensors.shapes import state_dtype
from spiking.layers.neuron import Neuron
from spiking.layers.neurons import LIF
from spiking.layers.state import has_hooks


class NormalisedLIF(LIF):
    """Batch norm of the last axis, dropout with one mask for all time steps, and then `LIF`.

    All three run in one pass, which keeps only its input for the backward pass.

    Args:
        channels: The size of the input's last axis.
        dropout: The share of neurons whose current is dropped in training.
        **neuron: The arguments of `LIF`.

    Attributes:
        norm: The `nn.BatchNorm1d`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.NormalisedLIF(8, dropout=0.25)(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    def __init__(self, channels: int, dropout: float = 0.0, **neuron: Any) -> None:
        super().__init__(**neuron)
        self.norm = nn.BatchNorm1d(channels)
        self.dropout = checks.probability("dropout", dropout)

    def forward(self, x: Tensor, *more: Tensor) -> Any:
        return Neuron.forward(self, x, *more)  # Its plain call is never LIF's alone.

    def _scan(
        self, x: Any, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        norm: Any = self.norm
        (x,) = self._checked_inputs(x)
        time_dim, initial = int(self.batch_first), self._initial(x, state)
        if x.dim() < 2 + time_dim or x.shape[-1] != norm.num_features:
            raise ValueError(f"x must end in {norm.num_features} channels; got {tuple(x.shape)}")
        share = self.dropout if self.training else 0.0
        seed = dropout.new_seeds(x.device, 1)[0] if share else None
        backend = backends.resolve(self.backend, "norm_lif", x.device, x.dtype)
        # SyncBatchNorm may have taken the norm's place, and a single value has no variance.
        usual = type(norm) is nn.BatchNorm1d and x.numel() > norm.num_features
        usual = usual and backends.has(backend, "norm_lif") and self._step_is_ours()
        # Only a call of the norm itself runs its hooks, of which pruning is one.
        usual = usual and not has_hooks(norm) and (is_dynamo_compiling() or not transform_over())
        usual = usual and all(each is not None for each in (norm.weight, norm.running_mean))
        if not usual or (neuron := self._prebuilt(x, initial)) is None:
            currents = dropout.drop(norm(x.flatten(0, -2)).view(x.shape), seed, share, time_dim)
            return super()._scan(currents, state, keeps_state, traced)

        if norm.weight.device != x.device:
            raise ValueError(f"x is on {x.device}, but the layer is on {norm.weight.device}")
        x, moments = x.contiguous(), (norm.running_mean, norm.running_var)
        if norm.training:
            moments = statistics.moments(x.detach(), time_dim, backend)
            self._track(moments[0], moments[1], x.numel() // norm.num_features)
        tensors = [each.to(state_dtype(x)) for each in (norm.weight, norm.bias, *moments)]
        scan = normalised(neuron[0].keeping(keeps_state, traced), norm, share)
        operands = neuron[1] or [None] * 3
        return run.run(scan, x, [*operands, *tensors, seed], 1)

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor, count: int) -> None:
        """Updates the running statistics as torch's batch norm does."""
        norm: Any = self.norm
        norm.num_batches_tracked += 1
        momentum = 1 / norm.num_batches_tracked.item() if norm.momentum is None else norm.momentum
        norm.running_mean.lerp_(mean.to(norm.running_mean), momentum)
        norm.running_var.lerp_((variance * (count / (count - 1))).to(norm.running_var), momentum)


def normalised(scan: Scan, norm: Any, share: float) -> Scan:
    """The scan of LIF neurons, with this batch norm and this share of dropout ahead of them."""
    _, backend, time_dim, options, numbers, values, keeps_state, traced = scan
    numbers, values = (
        (*numbers, float(norm.eps), share, float(norm.training)),
        (*values, *[0.0] * 5),
    )
    return Scan("norm_lif", backend, time_dim, options, numbers, values, keeps_state, traced)
