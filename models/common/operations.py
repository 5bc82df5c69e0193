"""What several networks do to their tensors."""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn
from torch.nn import functional


def z_score_frames(segments: Tensor) -> Tensor:
    """Each frame, over its bands and electrodes."""
    return functional.layer_norm(segments, segments.shape[2:], eps=1e-12)


def fit_logistic(
    layer: nn.Module, inputs: Tensor, labels: Tensor, l2: float, *, standardise: bool = False
) -> None:
    """Sets a linear layer's weights, with any standardising folded into them."""
    x = inputs.cpu().double().numpy()
    scaler = StandardScaler(with_mean=standardise, with_std=standardise)
    regression = LogisticRegression(max_iter=10_000)
    renamed = "alpha" in regression.get_params()  # Since scikit-learn 1.10.
    regression.set_params(**{"alpha": l2} if renamed else {"C": 1 / l2})
    regression.fit(scaler.fit_transform(x), labels.cpu().numpy())
    weight, bias = regression.coef_, regression.intercept_
    if standardise:
        weight = weight / scaler.scale_
        bias = bias - weight @ scaler.mean_
    if len(weight) == 1:  # With two classes, scikit-learn keeps only their difference.
        weight, bias = np.concatenate([0 * weight, weight]), np.append(0, bias)
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})


def centre_frames(x: Tensor) -> Tensor:
    """Without what all electrodes share, which is large, and drowns how they differ."""
    return x - x.mean(-1, keepdim=True)


def remix(x: Tensor, share: float) -> Tensor:
    """Adds to each channel of `[B, T, channels]` a random blend of all, as another head would."""
    channels = x.shape[2]
    blends = torch.randn(len(x), channels, channels, device=x.device) * (share / channels**0.5)
    return x + x @ blends if share else x
