"""Writes small recordings and manifests."""

import mne
import numpy as np

from spiking.datasets import Trial
from spiking.datasets.trial import collected_notes

CHANNELS = ("Fz", "Cz", "Pz", "O1")


def noise(seed, channels=4, seconds=15, sfreq=128):
    return np.random.default_rng(seed).normal(0, 10, (channels, round(seconds * sfreq)))


def write_recording(path, microvolts, channels=CHANNELS, sfreq=128, kinds="eeg", bads=()):
    info = mne.create_info(list(channels), sfreq, kinds)
    info["bads"] = list(bads)
    path.parent.mkdir(parents=True, exist_ok=True)
    raw = mne.io.RawArray(microvolts / 1e6, info, verbose="error")
    raw.save(path, fmt="double", overwrite=True, verbose="error")
    return path


def write_manifest(folder, *rows, header="path,subject,label"):
    manifest = folder / "manifest.csv"
    manifest.write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    return manifest


def make_trial(signal, subject="1", label="a", channels=CHANNELS, sfreq=128, index=0):
    return Trial(
        subject=subject,
        session="1",
        index=index,
        label=label,
        channels=tuple(channels),
        sfreq=sfreq,
        signal=signal,
    )


def notes_of(call):
    """What the call returns, and its warnings about the data."""
    with collected_notes() as notes:
        result = call()
    return result, notes
