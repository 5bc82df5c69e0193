"""Prints a run's accuracy, then classifies a manifest's recordings with its refitted model.

Usage: python open_run.py RUN MANIFEST, where RUN comes from `spiking train --refit`.
"""

import sys
from pathlib import Path

from spiking import datasets, experiments

run, manifest = map(Path, sys.argv[1:])
print(f"Accuracy on unseen people: {experiments.load_results(run)['accuracy']:.1%}")

model = experiments.load_model(run / "model.safetensors")
predictions = model.predict(datasets.load(manifest))
print(predictions.groupby(["subject", "session", "trial"]).prediction.value_counts())
