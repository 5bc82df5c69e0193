import pytest
from downloads import write_feeling_emotions
from recording import notes_of
from running import invoke, read_predictions

from spiking.datasets import DataError, load
from spiking.experiments import load_model, load_results


def test_the_table_at_its_full_size(tmp_path):
    write_feeling_emotions(tmp_path)
    trials, notes = notes_of(lambda: list(load(tmp_path)))
    assert (len(trials), notes, trials[0].features.bands[0]) == (2132, [], "mean_0_a")
    for number, trial in enumerate(trials):
        assert (trial.index, trial.features.values[0, 1, 0]) == (number, number)
        assert trial.label == ["negative", "neutral", "positive"][number % 3]


def test_an_impossible_split_is_replaced_with_a_warning_and_marked_as_leaky(tmp_path):
    path, run = write_feeling_emotions(tmp_path, 90, 5), tmp_path / "run"
    outcome = invoke("train", path, "--model", "linear", "--out", run)
    results = load_results(run)
    assert "loso is impossible" in outcome.output
    assert (results["leaky"], results["settings"]["protocol"]) == (True, "segment-kfold")
    assert results["accuracy"] > 0.9
    stored = read_predictions(run).query("fold == 1")
    again = load_model(run / results["folds"][0]["weights"]).predict(load(path))
    assert list(again.prediction[stored.trial]) == list(stored.prediction)
    assert "try --model linear" in invoke("train", path, "--out", tmp_path / "other").stderr


def test_a_truncated_table_is_refused(tmp_path):
    path = write_feeling_emotions(tmp_path, 9, 5)
    path.write_text(path.read_text()[:-4])
    with pytest.raises(DataError, match="line 10 is incomplete"):
        len(load(path))
