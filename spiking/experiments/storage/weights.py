"""Stores a trained model as one self-contained safetensors file."""

import json
from contextlib import suppress
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from spiking.datasets.collection import Labelling
from spiking.datasets.signals.features import BANDS
from spiking.datasets.trial import warn
from spiking.experiments.data.segments import Scaler
from spiking.experiments.files import DamagedError, Header, check_format, sealed, unsealed
from spiking.experiments.storage.results import WEIGHTS, load_results
from spiking.experiments.training.trained_model import TrainedModel
from spiking.kernels import backends
from spiking.models import own
from spiking.models.common.recipe import Inputs, Recipe
from spiking.models.table import RECIPES

FORMAT = 1
_HEADER = "spiking"
_NETWORK = "network."


def encode(model: TrainedModel) -> bytes:
    state = model.network.state_dict()
    tensors = {
        _NETWORK + name: tensor.to("cpu", copy=True).contiguous() for name, tensor in state.items()
    }
    if model._scaler is not None:
        for name in "mean", "deviation":  # Only a person's own scaler whitens, and none is stored.
            tensors[f"scaler.{name}"] = torch.from_numpy(getattr(model._scaler, name)).contiguous()
    header = {
        "format": FORMAT,
        "model": model.name,
        "settings": asdict(model._recipe),
        "normalize": "train"
        if model._scaler
        else "subject"
        if model._recipe.standardised
        else None,
        "classes": model.classes,
        **asdict(model._inputs),
        "leaky": model._leaky,
        "labelling": model._labelling and asdict(model._labelling),
        "train_subjects": model.train_subjects,
    }
    return safetensors.torch.save(tensors, {_HEADER: json.dumps(header | sealed({}, tensors))})


def read(path: Path) -> tuple[Header, dict[str, torch.Tensor]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = dict(json.loads((file.metadata() or {}).get(_HEADER, "{}")))
        tensors = safetensors.torch.load(path.read_bytes())
    except (safetensors.SafetensorError, ValueError, TypeError) as error:
        raise DamagedError(f"{path} is damaged, or is not a safetensors file: {error}") from error
    check_format(path, header.get("format"), FORMAT)
    # The checksum leaves the header out, so that its names can be corrected.
    unsealed(path, {key: header[key] for key in header.keys() & {"checksum"}}, tensors)
    return header, tensors


def load_model(
    path: str | PathLike[str], *, backend: str = "auto", model: str | None = None
) -> TrainedModel:
    """Opens a fold's weights, or `model.safetensors`, on the CPU. It runs no code that they name.

    Args:
        path: A `.safetensors` file of a run.
        backend: Which kernels its spiking layers run on.
        model: For a network of your own, its `FILE.py:NAME`.

    Example:
        >>> model = spiking.experiments.load_model("run/weights/fold-01.safetensors")
        >>> model.train_subjects
        ['02', '03', '04']
    """
    path = Path(path)
    backends.check_name(backend)
    header, tensors = read(path)
    try:
        name, classes = header["model"], header["classes"]
        bands, frames = header.get("bands", [*BANDS]), header.get("frames", 0)
        inputs = Inputs(header["channels"], bands, header.get("features"), frames)
        recipe = _recipe(name, header["settings"], model)
        scaler = None
        if header["normalize"] == "train":
            scaler = Scaler(
                tensors.pop("scaler.mean").numpy(), tensors.pop("scaler.deviation").numpy()
            )
        with torch.random.fork_rng(devices=[]):  # Opening a file should not use up random numbers.
            network = recipe.network(len(classes), inputs, backend)
        network.load_state_dict({key.removeprefix(_NETWORK): t for key, t in tensors.items()})
        people, stored = header["train_subjects"], header.get("labelling")
        labelling = Labelling(**stored) if stored else _labelling_beside(path, people)
    except (KeyError, TypeError, RuntimeError) as error:
        raise DamagedError(
            f"{path} is damaged, or comes from a newer spiking: {error!r}"
        ) from error
    leaky = header.get("leaky", False)
    return TrainedModel(
        name, network.eval(), classes, people, inputs, recipe, scaler, leaky, labelling
    )


def _recipe(name: str, settings: dict[str, Any], model: str | None) -> Recipe:
    if not own.is_own(name):
        if model is not None:
            raise ValueError(f"it holds {name}, and no network of your own: omit --model.")
        return RECIPES[name](**settings)
    if model is None:
        raise ValueError(
            f"it was trained as {name}. Name that file again, with --model (or model=)."
        )
    if (code := own.register(model)) != settings["code"]:
        warn(f"{model} is not the same as when it was trained. Its predictions may differ.")
    return replace(own.OwnRecipe(**settings), code=code)


def _labelling_beside(path: Path, people: list[str]) -> Labelling | None:
    """Earlier releases' weights do not say what their labels were, but their run's results do."""
    run = path.parent.parent if path.parent.name == WEIGHTS else path.parent
    with suppress(OSError, ValueError, KeyError):
        results = load_results(run)
        settings, trained = (
            results["settings"],
            [fold["train_subjects"] for fold in results["folds"]],
        )
        if set(people) <= {name for own in trained for name in own}:
            return Labelling(settings["target"], settings["threshold"], results["labels"])
    return None
