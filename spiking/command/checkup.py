"""`spiking doctor --full`: checks and times each kind of kernel, as a report for a bug."""

import copy
import importlib
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import spiking
from spiking.kernels.backends import packing

Row = dict[str, Any]

CHECKED = (20, 3, 24)  # Steps, samples and neurons.
SIZES = {"small": (100, 32, 128), "large": (250, 64, 512)}
_REPEATS = 3
# Sums in another order can move a spike that lies at its threshold.
_STRAY_SHARE = 0.05


class OwnLoop(nn.Module):
    """A network as a researcher would write it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.feed, self.fire = nn.Linear(width, width), spiking.surrogate.ATan()

    def forward(self, x: Tensor) -> Tensor:
        v, spikes = torch.zeros_like(x[0]), []
        for frame in x:
            v = 0.5 * v + self.feed(frame)
            spikes.append(self.fire(v - 0.5))
            v = v - spikes[-1].detach()
        return torch.stack(spikes)


def network(kind: str, width: int, backend: str) -> nn.Module:
    """One of the `KINDS`, with the same weights on every back end."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        if kind == "compiled network":
            model = OwnLoop(width)
            return (
                model
                if backend == "reference"
                else spiking.compile(model, strict=True, backend=backend)
            )
        if kind == "built-in neuron":
            return spiking.LIF(backend=backend)
        neurons = spiking.ALIF(learnable=True, backend=backend)
        return neurons if kind == "generated neuron" else spiking.Recurrent(neurons, width)


KINDS = "built-in neuron", "generated neuron", "recurrent layer", "compiled network"


def examine(backend: str, device: torch.device, timed: bool = True) -> Iterator[Row]:
    for kind in KINDS:
        faults = (_fault(kind, backend, device, dtype) for dtype in packing.DTYPES)
        fault = next(filter(None, faults), None)
        row: Row = {"kind": kind, "backend": backend, "device": str(device), "fault": fault}
        sizes = SIZES if timed and not fault else {}
        yield row | {"ms": {name: _race(kind, backend, device, own) for name, own in sizes.items()}}


def _both_passes(model: Callable[[Tensor], Tensor], x: Tensor) -> list[Tensor]:
    y = model(x)
    return [y, *torch.autograd.grad(y, x, x.detach().to(y))]


def _fault(kind: str, backend: str, device: torch.device, dtype: torch.dtype) -> str | None:
    values = 2 * torch.randn(CHECKED, generator=torch.Generator().manual_seed(0))
    x = values.to(device, dtype).requires_grad_()
    # The layers keep their constants in full precision, where a plain network is all one dtype.
    wide = dtype if kind == "compiled network" else torch.promote_types(dtype, torch.float32)
    try:
        ours, plain = (
            network(kind, CHECKED[2], own).to(device, wide) for own in (backend, "reference")
        )
        found = [_both_passes(ours, x) for _ in range(3)][-1]  # The first two run the user's code.
        for name, own, expected in zip(
            ("output", "gradient"), found, _both_passes(plain, x), strict=True
        ):
            tolerance = max(1e-4, 2 * torch.finfo(dtype).eps) * expected.abs().max().item()
            wrong = ~torch.isclose(own.cpu().double(), expected.cpu().double(), 0, tolerance)
            if (share := wrong.double().mean().item()) > _STRAY_SHARE:
                return f"in {dtype}, {share:.0%} of its {name} differs from the reference"
    except Exception as error:
        return f"in {dtype}, {type(error).__name__}: {error}"
    return None


def _race(kind: str, backend: str, device: torch.device, shape: tuple[int, ...]) -> Row:
    x = torch.randn(shape, device=device, requires_grad=True)
    ours, loop = (network(kind, shape[2], own).to(device) for own in (backend, "reference"))
    makers: dict[str, Callable[[], Any]] = {"spiking": lambda: ours, "eager loop": lambda: loop}
    if device.type == "cuda":
        makers["graphed loop"] = partial(
            torch.cuda.make_graphed_callables, copy.deepcopy(loop), (x,)
        )
    if kind == "built-in neuron":
        makers |= {"SpikingJelly": _spikingjelly, "snnTorch": partial(_snntorch, device)}
    found: Row = {}
    for name, make in makers.items():
        try:
            found[name] = milliseconds(make(), x, warm=2 if name == "spiking" else 1)
        except ImportError:
            continue
        except Exception as error:  # A rival's failure, or too little memory, is no fault of ours.
            found[name] = type(error).__name__
    return found


def _spikingjelly() -> Callable[[Tensor], Tensor]:
    node = importlib.import_module("spikingjelly.activation_based.neuron").LIFNode(step_mode="m")
    return lambda x: (node.reset(), node(x))[1]


def _snntorch(device: torch.device) -> Callable[[Tensor], Tensor]:
    cell = importlib.import_module("snntorch").Leaky(0.5, init_hidden=True).to(device)
    return lambda x: (cell.reset_mem(), torch.stack([cell(step) for step in x]))[1]


def milliseconds(model: Callable[[Tensor], Tensor], x: Tensor, warm: int = 1) -> float:
    """The median of a few forward and backward passes, after those that compile."""
    times = []
    for _ in range(warm + _REPEATS):
        started = time.perf_counter()
        _both_passes(model, x)
        if x.is_cuda:
            torch.cuda.synchronize(x.device)
        times.append(time.perf_counter() - started)
    return round(1e3 * statistics.median(times[warm:]), 3)


def as_markdown(summary: list[str], rows: list[Row]) -> str:
    rivals = ["spiking", "eager loop", "graphed loop", "SpikingJelly", "snnTorch"]
    rivals = [name for name in rivals if any(name in own for r in rows for own in r["ms"].values())]
    header = [
        "Kernel",
        "Back end",
        "Check",
        "Steps x batch x neurons",
        *(f"{n}, ms" for n in rivals),
    ]
    table = [header, ["---"] * len(header)]
    for row in rows:
        start = [
            row["kind"],
            f"{row['backend']} on {row['device']}",
            "FAILED" if row["fault"] else "ok",
        ]
        for size, times in row["ms"].items() or [("", {})]:
            shape = " x ".join(map(str, SIZES.get(size, ())))
            table.append([*start, shape, *(str(times.get(name, "")) for name in rivals)])
    faults = [
        f"The {r['kind']} on {r['backend']} failed:\n\n```\n{r['fault']}\n```"
        for r in rows
        if r["fault"]
    ]
    parts = [
        "<!-- Written by spiking, format 1. -->\n# spiking doctor",
        "\n".join(f"- {line}" for line in summary),
        "Each kernel's outputs and gradients were compared with the reference loop's, in every"
        " dtype. The times are for one forward and one backward pass in float32.",
        "\n".join(f"| {' | '.join(cells)} |" for cells in table),
    ]
    return "\n\n".join([*parts, *faults]) + "\n"
