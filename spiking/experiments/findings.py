"""Averages what a model's folds found beside accuracy, and puts it into words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# In picojoules for float32 at 45 nm: Horowitz, "Computing's energy problem".
_ADDITION, _MULTIPLY_ADD = 0.9, 4.6


def average(folds: Sequence[Any]) -> Any:
    """Each key, over the folds that have it."""
    if not isinstance(folds[0], dict):
        return np.mean(folds, axis=0).tolist()
    keys = dict.fromkeys(key for fold in folds for key in fold)
    return {key: average([fold[key] for fold in folds if key in fold]) for key in keys}


def describe(findings: dict[str, Any]) -> list[str]:
    if "cube_firing" in findings:
        return [f"In each step of a test segment, {findings['cube_firing']:.1%} of the cube fires."]
    if "operations" not in findings:
        return []
    additions, products = (findings["operations"][key] for key in ("additions", "multiply_adds"))
    ratio = additions * _ADDITION / (products * _MULTIPLY_ADD)
    return [
        f"A segment takes {additions:,.0f} synaptic additions, against the CNN's {products:,.0f}"
        f" multiply-adds. As an estimate, not a measurement, that is {ratio:.2g} times the CNN's"
        f" energy, at {_ADDITION} and {_MULTIPLY_ADD} pJ each and without memory or neurons."
    ]
