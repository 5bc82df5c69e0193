"""Labels a recording as if it were arriving from an amplifier, a quarter of a second at a time.

Usage: python streaming.py MODEL.safetensors RECORDING [CALIBRATION...]
"""

import sys

import mne

from spiking.experiments import load_model

file, recording, *calibration = sys.argv[1:]
raw = mne.io.read_raw(recording, verbose="error").pick("eeg")
size = round(raw.info["sfreq"] / 4)
chunks = (1e6 * raw.get_data(start=at, stop=at + size) for at in range(0, raw.n_times, size))

for segment in load_model(file).predict_chunks(
    chunks, raw.ch_names, raw.info["sfreq"], calibration=calibration or None
):
    print("{start:6.1f} to {stop:6.1f} s: {prediction}".format(**segment))
