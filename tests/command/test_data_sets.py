"""`inspect` and `train` on each kind of data, from end to end."""

import json

import downloads
import numpy as np
import pytest
import safetensors
from recording import noise, write_manifest, write_recording
from running import TINY_EESCN, invoke, read_predictions, train

from spiking.experiments import load_results

LINEAR = ("--model", "linear")


@pytest.fixture(scope="module")
def deap(tmp_path_factory):
    return downloads.write_deap(
        tmp_path_factory.mktemp("DEAP"), [1, 2], trials=12, seconds=15
    ).parent


def test_a_download_trains_with_a_target_alone(deap, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = invoke("train", deap, "--target", "valence", *TINY_EESCN[2:])
    results = load_results(tmp_path / "runs" / "eescn")
    assert [fold["test_subjects"] for fold in results["folds"]] == [["01"], ["02"]]
    assert (results["classes"], len(results["channels"]), results["leaky"]) == (
        ["high", "low"],
        32,
        False,
    )
    assert "valence: high above 5" in outcome.output
    assert "2 of its 32 people: 01, 02" in outcome.output
    assert "leaky" not in outcome.output.lower()


@pytest.mark.parametrize("protocol", ["segment-kfold", "segment-kfold-within"])
def test_every_output_marks_a_leaky_protocol(deap, tmp_path, protocol):
    outcome = invoke("train", deap, *LINEAR, "--protocol", protocol, "--out", tmp_path)
    results = load_results(tmp_path)
    assert "LEAKY" in outcome.output
    assert "LEAKY" in (tmp_path / "report.html").read_text()
    assert results["leaky"]
    assert read_predictions(tmp_path).leaky.all()
    with safetensors.safe_open(tmp_path / results["folds"][0]["weights"], "np") as file:
        assert json.loads(file.metadata()["spiking"])["leaky"]


@pytest.mark.parametrize("model", [LINEAR, TINY_EESCN], ids=["linear", "eescn"])
def test_classes_that_a_fold_lacks_get_no_score(deap, tmp_path, model):
    flags = "--target", "quadrant", "--protocol", "trial-kfold", "--folds", 2
    results, table = train(deap, tmp_path, *model, *flags), read_predictions(tmp_path)
    assert "Some training folds lack a class" in " ".join(results["notes"])
    assert not table.isna().any().any()
    assert (len(results["folds"]), len(table)) == (4, 48)
    assert "also trained on" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("write", "protocol", "folds", "trials"),
    [
        (lambda to: downloads.write_seed(to, [1], [1, 2], seconds=8), "seed-9-6", 2, (9, 6)),
        (
            lambda to: downloads.write_seed_iv(to, [1], [1], ["de_LDS"], 8),
            "seed-iv-16-8",
            1,
            (16, 8),
        ),
        (
            lambda to: downloads.write_seed_iv(to, [1], [3], seconds=8),
            "seed-iv-16-8-balanced",
            1,
            (16, 8),
        ),
        (lambda to: downloads.write_mped(to, windows=8), "mped-21-7", 3, (21, 7)),
        (downloads.write_dreamer, "subject-holdout", 1, (18, 18)),
    ],
    ids=["seed", "seed-iv features", "seed-iv", "mped", "dreamer"],
)
def test_each_set_trains_under_its_protocol(tmp_path, write, protocol, folds, trials):
    results = train(write(tmp_path / "data"), tmp_path / "run", *TINY_EESCN, "--protocol", protocol)
    assert [(f["train_segments"], f["test_segments"]) for f in results["folds"]] == [trials] * folds
    assert np.isfinite(results["interval"]).all()


def test_cnn_rnn_learns(study, tmp_path):
    flags = "--model=cnn-rnn", "--epochs=8", "--set=width=0.1", "--protocol=subject-holdout"
    results = train(study, tmp_path, *flags, "--normalize=subject")
    losses = results["folds"][0]["train_loss"]
    assert (results["backend"], results["accuracy"]) == (None, 1)
    assert losses[-1] < losses[0] / 2


def test_overlapping_spans_never_lie_on_both_sides(tmp_path):
    write_recording(tmp_path / "a.fif", noise(0, seconds=130))
    starts = [block * 16 + shift for block in range(8) for shift in (0, 4)]
    rows = [f"a.fif,1,{'xy'[start // 16 % 2]},{start},{start + 12}" for start in starts]
    manifest = write_manifest(tmp_path, *rows, header="path,subject,label,start,stop")
    train(manifest, tmp_path / "run", *LINEAR, "--protocol", "trial-kfold")
    table = read_predictions(tmp_path / "run")
    assert (table.groupby(table.trial // 2).fold.nunique() == 1).all()


def test_inspect(deap):
    found = json.loads(invoke("inspect", deap, "--target", "liking", "--json").stdout)
    high = sum(int((downloads.deap_ratings(person, 12)[:, 3] > 5).sum()) for person in (1, 2))
    assert (found["dataset"], found["trials"], found["sfreq"]) == ("DEAP", 24, [128])
    assert found["classes"] == {"high": high, "low": 24 - high}
    assert [(each["subject"], each["trials"]) for each in found["subjects"]] == [
        ("01", 12),
        ("02", 12),
    ]
    assert (found["channels"], found["dropped_channels"][0]) == (downloads.GENEVA.split(), "hEOG")
    text = " ".join(invoke("inspect", deap, "--target", "liking").stdout.split())
    for words in (f"high {high} (", "128 Hz", "24, of 15 s", "hEOG", *found["warnings"]):
        assert words in text


def test_inspect_lists_every_fault_at_once(tmp_path):
    broken, flat = noise(1), noise(2)
    broken[0, 3], flat[1] = np.nan, 0
    for name, values in {"nan": broken, "flat": flat, "short": noise(3, seconds=2)}.items():
        write_recording(tmp_path / f"{name}.fif", values)
    write_recording(tmp_path / "slow.fif", noise(4), sfreq=64)
    manifest = write_manifest(
        tmp_path, "nan.fif,1,a", "flat.fif,1,b", "short.fif,2,a", "slow.fif,2,b"
    )
    outcome = invoke("inspect", manifest)
    assert outcome.exit_code == 2
    assert all(words in outcome.stderr for words in ("NaN or infinite values in Fz", "too slowly"))
    assert all(words in outcome.stdout for words in ("flat on Cz", "lasts 2 s", "Only one subject"))
    assert len(json.loads(invoke("inspect", manifest, "--json").stdout)["errors"]) == 2
