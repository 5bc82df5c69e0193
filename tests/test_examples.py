import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from downloads import write_deap
from running import invoke, read_predictions

from spiking.experiments import load_results

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name))
        return capsys.readouterr().out

    return run


def test_the_custom_network_learns(example):
    assert int(re.match(r"Accuracy (\d+)%", example("custom_network.py"))[1]) >= 95


def test_streaming_labels_every_segment(example, study, eescn_run):
    recording = study.parent / study.read_text().splitlines()[1].split(",")[0]
    lines = example("streaming.py", eescn_run / "weights" / "fold-01.safetensors", recording)
    assert re.findall(r"s: (\w+)", lines) == read_predictions(eescn_run).prediction[:2].tolist()


def test_the_large_study_and_opening_its_runs(example, tmp_path):
    # The script's commands run in this process, which has its imports already.
    (tmp_path / "spiking").write_text('#!/bin/sh\nprintf "\'%s\' " "$@"; echo\n')
    (tmp_path / "spiking").chmod(0o755)
    deap = write_deap(tmp_path / "my deap", [1, 2], trials=12, seconds=15)
    small = "--epochs=1", "--set=width=0.03", "--set=frames=2", "--set=part=first"
    variables = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    script = ["sh", EXAMPLES / "large_loso.sh", deap, tmp_path, *small]
    for line in subprocess.check_output(script, env=variables, text=True).splitlines():
        assert invoke(*shlex.split(line)).exit_code == 0
    results = load_results(tmp_path / "dominance")
    assert results["folds"][0]["validation_loss"]
    assert f"people: {results['accuracy']:.1%}" in example(
        "open_run.py", tmp_path / "dominance", deap
    )


def test_the_recurrent_network_learns_heartbeats(example, real_data):
    """The commonest class has a third of the steps."""
    said = example("heartbeats.py", real_data / "qtdb", "--validate", "--epochs", 3)
    assert float(re.match(r"Accuracy ([\d.]+)%", said)[1]) >= 60


def test_each_network_learns_spoken_digits(example, real_data, tmp_path):
    for file in (real_data / "fsdd").glob("[0-2]_*.wav"):
        if int(file.stem.split("_")[2]) in (0, 1, 5, *range(10, 18)):
            (tmp_path / file.name).symlink_to(file)
    said = example("spoken_digits.py", tmp_path, "--epochs", 7)
    assert [float(each) > 70 for each in re.findall(r": ([\d.]+)%", said)] == [True] * 4, said
