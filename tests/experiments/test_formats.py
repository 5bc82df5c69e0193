"""What earlier releases stored still opens. Never regenerate a sample: add a folder beside it."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from recording import make_trial
from running import read_predictions

from spiking.experiments import load_model, load_results
from spiking.experiments.files import write_atomically

FORMAT_1 = Path(__file__).parent / "samples" / "format-1"


def chirps():
    time = np.arange(128 * 15) / 128
    phases = np.outer([1, 2, 3, 4], time**2) + 30 * time
    return make_trial(10 * np.sin(phases) * (1.1 + np.cos(time)))


def test_results_and_predictions_of_format_1():
    results, table = load_results(FORMAT_1), read_predictions(FORMAT_1)
    assert results == json.loads((FORMAT_1 / "results.json").read_text())
    assert results["folds"][0]["test_subjects"] == ["01"]
    assert results["accuracy"] == (table.label == table.prediction).mean()


@pytest.mark.parametrize("name", ["eescn", "linear"])
def test_weights_of_format_1_give_the_scores_they_gave(name):
    model = load_model(FORMAT_1 / f"{name}.safetensors")
    assert (model.name, model.classes) == (name, ["calm", "excited"])
    expected = json.loads((FORMAT_1 / "scores.json").read_text())[name]
    scores = model.predict([chirps()])[["score_calm", "score_excited"]]
    assert np.ptp(expected) > 0.05
    np.testing.assert_allclose(scores, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"spiking": '{"format": 99}'}, "has format 99.*upgrade spiking"),
        ({"spiking": '{"format": 1}'}, "is damaged"),
        (None, "not written by spiking"),
    ],
)
def test_foreign_weights_are_refused(tmp_path, header, message):
    safetensors.torch.save_file({"x": torch.ones(1)}, tmp_path / "w", header)
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "w")


def test_truncated_weights_are_refused(tmp_path):
    (tmp_path / "w").write_bytes((FORMAT_1 / "eescn.safetensors").read_bytes()[:-9])
    with pytest.raises(ValueError, match="is damaged"):
        load_model(tmp_path / "w")


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 2}', "upgrade"), ("[]", "no format"), ('{"for', "damaged")]
)
def test_foreign_results_are_refused(tmp_path, text, message):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_results(tmp_path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    write_atomically(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
