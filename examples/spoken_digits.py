"""Recognises spoken digits with three spiking networks, and with a GRU beside them.

python examples/spoken_digits.py FOLDER, which holds the Free Spoken Digit Dataset's files, such as
7_jackson_32.wav. By default it tests on the data's own test set, takes 0 to 4.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from scipy import signal
from scipy.io import wavfile
from torch import nn

import spiking

RATE, BANDS, STEPS, NEURONS, BATCH = 8000, 32, 64, 128, 32
MODELS = "lif", "delays", "adaptive", "gru"
# Every model chooses its learning rate and its dropout among these.
CHOICES = [(rate, dropout) for rate in (0.003, 0.01) for dropout in (0.1, 0.3)]


def mel_spectrogram(path):
    """`[STEPS, BANDS]`, in steps of 12.5 ms around the loudest part, and scaled by itself."""
    rate, sound = wavfile.read(path)
    sound = signal.resample_poly(sound.reshape(len(sound), -1).mean(1), RATE, rate)
    hertz, _, power = signal.spectrogram(np.pad(sound, 256), RATE, "hann", 256, 156)
    edges = 700 * (np.geomspace(1 + 60 / 700, 1 + 3800 / 700, BANDS + 2) - 1)
    bands = np.stack([np.interp(hertz, edges[n : n + 3], [0, 1, 0]) for n in range(BANDS)]) @ power
    bands = np.pad(bands / (bands.max() or 1), [(0, 0), (STEPS, STEPS)])
    middle = round(np.average(np.arange(bands.shape[1]), weights=bands.sum(0) + 1e-12))
    levels = np.log(bands[:, middle - STEPS // 2 : middle + STEPS // 2] + 1e-4)
    return torch.tensor((levels - levels.mean()) / (levels.std() or 1), dtype=torch.float32).T


def spiking_network(kind, dropout):
    def neurons():
        if kind != "adaptive":
            tau = torch.empty(NEURONS).uniform_(2, 16)
            return spiking.LIF(tau, 0.5, v_reset=None, learn_tau=True, detach_reset=True)
        tau, tau_w = torch.empty(NEURONS).uniform_(2, 10), torch.empty(NEURONS).uniform_(10, 50)
        adaptive = spiking.AdLIF(tau, tau_w, v_threshold=0.5, learnable=True)
        return spiking.Recurrent(adaptive, NEURONS, self_connections=False, feedback_gradient=0.3)

    def norm():
        return spiking.TimeDistributed(nn.BatchNorm1d(NEURONS))

    hidden = nn.Linear(NEURONS, NEURONS)
    if kind == "delays":
        hidden = spiking.DelayedLinear(NEURONS, NEURONS, longest=15)
    return nn.Sequential(
        *(nn.Linear(BANDS, NEURONS), norm(), neurons()),
        *(hidden, norm(), neurons()),
        *(nn.Dropout(dropout), nn.Linear(NEURONS, 10)),
    )


class GRU(nn.Module):
    def __init__(self, dropout):
        super().__init__()
        self.gru = nn.GRU(BANDS, NEURONS)
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(NEURONS, 10))

    def forward(self, x):
        return self.head(self.gru(x)[0])


def augmented(x):
    """Another voice is higher or lower, and another microphone has another colour."""
    steps, bands = (torch.randint(-most, most + 1, ()).item() for most in (4, 2))
    padded = nn.functional.pad(x, (2, 2), "replicate").roll(steps, 0)
    tilt = 0.3 * torch.randn(x.shape[1], 1) * torch.linspace(-1, 1, BANDS)
    return padded[..., 2 + bands : 2 + bands + BANDS] + tilt


def train(kind, x, y, epochs, rate, dropout):
    torch.manual_seed(0)
    model = GRU(dropout) if kind == "gru" else spiking_network(kind, dropout)
    delayed = [each for each in model.modules() if isinstance(each, spiking.DelayedLinear)]
    weights = [each for name, each in model.named_parameters() if not name.endswith("delay")]
    optimizer = torch.optim.Adam([{"params": weights}, {"params": [d.delay for d in delayed]}])
    batches = epochs * -(-len(y) // BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [rate, 0.1], batches, pct_start=0.1)
    for epoch in range(epochs):
        for layer in delayed:  # From wide, which finds delays far off, to nearly whole steps.
            layer.width = 4 * (0.3 / 4) ** (epoch / max(1, epochs - 1))
        for batch in torch.randperm(len(y)).split(BATCH):
            scores = 4 * model(augmented(x[:, batch])).mean(0)
            nn.functional.cross_entropy(scores, y[batch]).backward()
            nn.utils.clip_grad_norm_(weights, 1.0)
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
    return model.eval()


def test(kind, x, y, tested, epochs, settings):
    """The accuracy in %, the parameters, the operations for one digit, and the seconds."""
    started = time.perf_counter()
    model = train(kind, x[:, ~tested], y[~tested], epochs, *settings)
    seconds = time.perf_counter() - started
    with torch.no_grad(), spiking.record(model) as seen:
        right = model(x[:, tested]).mean(0).argmax(1) == y[tested]
    operations = sum([*seen.additions.values(), *seen.multiply_adds.values()]) / len(right)
    return (
        100 * right.float().mean(),
        sum(map(torch.numel, model.parameters())),
        operations,
        seconds,
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--model", action="append", choices=MODELS, help="Default: all.")
parser.add_argument("--epochs", type=int, default=20)
parser.add_argument("--new-speakers", action="store_true", help="Leave each speaker out in turn.")
given = parser.parse_args()

if not (files := sorted(given.folder.glob("[0-9]_*_*.wav"))):
    parser.error(f"{given.folder} has no files with names such as 7_jackson_32.wav.")
digits, speakers, takes = np.array([file.stem.split("_") for file in files]).T
x, y = torch.stack([*map(mel_spectrogram, files)], 1), torch.tensor(digits.astype(int))
takes, people = (
    torch.tensor(takes.astype(int)),
    [torch.tensor(speakers == n) for n in sorted({*speakers})],
)
for kind in given.model or MODELS:
    found = []
    for tested in people if given.new_speakers else [takes < 5]:
        # Settings are chosen in short runs, on one of the training speakers or on five more takes.
        others = (own for own in people if not (own & tested).any())
        held = next(others) if given.new_speakers else takes < takes[~tested].min() + 5
        inner = x[:, ~tested], y[~tested], held[~tested], max(1, given.epochs // 6)
        settings = max(CHOICES, key=lambda choice: test(kind, *inner, choice)[0])
        found.append(test(kind, x, y, tested, given.epochs, settings))
    accuracy, parameters, operations, seconds = np.mean(found, 0)
    each = ", ".join(f"{own[0]:.0f}" for own in found)
    print(
        f"{kind}: {accuracy:.1f}% ({each}), {parameters:,.0f} parameters,"
        f" {operations:,.0f} operations, {seconds:.0f} s"
    )
