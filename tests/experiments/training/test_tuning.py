import numpy as np
import pytest
from running import assert_same_run, invoke, read_predictions, train
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from spiking.datasets import load
from spiking.datasets.signals import simulated
from spiking.experiments import load_model
from spiking.experiments.data.segments import tabulate
from spiking.experiments.settings import make_recipe
from spiking.experiments.training import series

pytestmark = pytest.mark.usefixtures("no_pictures")
LINEAR = "--model=linear", "--set=frames=1"


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    return simulated.write_study(tmp_path_factory.mktemp("weak"), 4, 3, 3, seed=0, effect=0.7)


def test_the_choice_is_scikit_learns_from_the_training_people_alone(weak, tmp_path):
    penalties = [0.1, 30, 3000]
    results = train(weak, tmp_path, *LINEAR, "--tune=l2=0.1,30,3000", "--refit")
    table = tabulate(load(weak), make_recipe("linear", ["frames=1"]))
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=10_000))
    grid = {"logisticregression__C": [1 / each for each in penalties]}
    for fold in results["folds"]:
        own = table.take(np.flatnonzero(table.rows.subject.isin(fold["train_subjects"])))
        x, y = own.features.reshape(len(own.rows), -1).astype(float), own.rows.label.to_numpy()
        search = GridSearchCV(model, grid, cv=LeaveOneGroupOut()).fit(x, y, groups=own.rows.subject)
        scores = search.cv_results_["mean_test_score"]
        assert [each["accuracy"] for each in fold["tuning"]] == pytest.approx(scores)
        assert fold["tuned"] == {"l2": penalties[scores.round(9).argmax()]}
        assert load_model(tmp_path / fold["weights"])._recipe.l2 == fold["tuned"]["l2"]
    assert "l2" not in results["settings"]["model_settings"]
    train(weak, tmp_path / "again", "--settings", tmp_path / "run-settings.toml")
    assert_same_run(tmp_path / "again", tmp_path)


@pytest.mark.parametrize("protocol", ["trial-kfold", "chronological", "subject-holdout"])
def test_no_inner_fold_has_a_segment_of_the_test(weak, tmp_path, monkeypatch, protocol):
    seen, score = [], series.Series.score
    monkeypatch.setattr(series.Series, "score", lambda *a: seen.append(a[3:]) or score(*a))
    flags = "--tune=reference=,average", "--protocol", protocol, "--folds=3", "--no-weights"
    results = train(weak, tmp_path, *LINEAR, *flags)
    rows = tabulate(load(weak), make_recipe("linear", ["frames=1"])).rows
    tested = rows.reset_index().merge(
        read_predictions(tmp_path).astype({"session": str}), on=[*rows]
    )
    assert {number for _, number in seen} == {fold["fold"] for fold in results["folds"]}
    for inner, number in seen:
        assert set(inner.pool).isdisjoint(tested["index"][tested.fold == number])


def test_tuning_survives_pauses_and_a_rate_that_diverges(study, tmp_path, set_threads):
    set_threads(1)
    flags = "--model=eegnet", "--epochs=2", "--set=seconds=1", "--set=optimizer=sgd"
    flags += "--tune=learning_rate=1e30,0.01", "--protocol=subject-holdout", "--folds=2"
    for seconds in "99", "0":
        results = train(study, tmp_path / seconds, *flags, "--checkpoint-seconds", seconds)
    assert_same_run(tmp_path / "0", tmp_path / "99")
    assert results["folds"][0]["tuned"] == {"learning_rate": 0.01}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--tune=l2=1", "two values or more"),
        ("--tune=l2=1,x", "a number"),
        ("--tune=l2=1,-1", "l2"),
        ("--tune=depth=1,2", "settings are"),
        ("--tune=l2=1,2 --set=l2=3", "also given one value"),
        ("--tune=l2=1,2 --tune=l2=3,4", "given twice"),
        ("--tune=frames=2,4", "which segments there are"),
        ("--tune=without=Fz;Cz,Pz", "changes the electrodes"),
        ("--tune=l2=1,2 --protocol=subject-holdout --test-subjects=01,02,03", "too few"),
    ],
)
def test_what_cannot_be_tuned_is_refused(study, tmp_path, flags, words):
    outcome = invoke("train", study, "--out", tmp_path, "--model=linear", *flags.split())
    assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr
