"""Runs the command in this process."""

import json
import os
import subprocess
import sys

import pandas as pd
from typer.testing import CliRunner

from spiking.command import app
from spiking.experiments import load_results

TINY_EESCN = ("--model", "eescn", "--epochs", "2", "--set", "width=0.05", "--set", "batch_size=4")


def invoke(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)


def train(manifest, out, *flags):
    outcome = invoke("train", manifest, "--out", out, *flags)
    assert outcome.exit_code == 0, outcome.output
    return load_results(out)


def read_predictions(run):
    text = dict.fromkeys(["subject", "session", "label", "prediction", "linear_prediction"], str)
    return pd.read_csv(run / "predictions.csv", dtype=text, keep_default_na=False)


def assert_same_run(run, other):
    for name in "predictions.csv", *(fold["weights"] for fold in load_results(other)["folds"]):
        assert (run / name).read_bytes() == (other / name).read_bytes(), name


def on_device(config, task, *lines):
    """What a function of `on_device.py` returns for each line."""
    script = config.rootpath / "tests" / "support" / "on_device.py"
    variables = os.environ | {"PYTHONPATH": str(config.rootpath / "bench")}
    command = [sys.executable, script, task, *lines]
    outcome = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    return json.loads(outcome.stdout)
