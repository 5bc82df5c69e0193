"""Nested training state as a safetensors file, with its structure as JSON in the header."""

import json
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from spiking.experiments.files import DamagedError, check_format, sealed, unsealed

FORMAT = 1
_HEADER = "spiking"


def encode(state: dict[str, Any], done: float) -> bytes:
    tensors: dict[str, Tensor] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            tensors[name := str(len(tensors))] = value.detach().cpu().contiguous()
            return {"tensor": name}
        if isinstance(value, dict):  # As pairs, since an optimiser's keys are numbers.
            return {"pairs": [[key, plain(each)] for key, each in value.items()]}
        return list(map(plain, value)) if isinstance(value, list | tuple) else value

    header = {"format": FORMAT, "done": done, "state": plain(state)}
    return safetensors.torch.save(tensors, {_HEADER: json.dumps(sealed(header, tensors))})


def _header(content: bytes) -> Any:
    # The library reads metadata from files only. It follows its length, as JSON.
    head = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return json.loads(head["__metadata__"][_HEADER])


def share_done(content: bytes) -> float:
    return float(_header(content).get("done", 0))


def decode(content: bytes, name: str = "The checkpoint") -> dict[str, Any]:
    try:
        header, tensors = dict(_header(content)), safetensors.torch.load(content)
    except (ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise DamagedError(f"{name} is damaged: {error}.") from error
    check_format(name, header.get("format"), FORMAT)
    header = unsealed(name, header, tensors)

    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            if "tensor" in value:
                return tensors[value["tensor"]].clone()
            return {key: restored(each) for key, each in value["pairs"]}
        return list(map(restored, value)) if isinstance(value, list) else value

    return dict(restored(header["state"]))


def seed(number: int, device: str) -> None:
    """The generators of the CPU and of this device, and no other GPU's."""
    torch.default_generator.manual_seed(number)
    own = torch.device(device)
    if own.type in ("cuda", "xpu"):
        state = torch.Generator(own).manual_seed(number).get_state()
        torch.get_device_module(own).set_rng_state(state, own)
    elif own.type != "cpu":  # Not every kind can make a generator.
        module = torch.get_device_module(own)
        (getattr(module, "manual_seed", None) or module.manual_seed_all)(number)


def random_state(device: str) -> list[Tensor]:
    own = torch.device(device)
    others = [] if own.type == "cpu" else [torch.get_device_module(own).get_rng_state(own)]
    return [torch.get_rng_state(), *others]


def set_random_state(states: list[Tensor], device: str) -> None:
    torch.set_rng_state(states[0])
    for state in states[1:]:
        torch.get_device_module(device).set_rng_state(state, torch.device(device))
