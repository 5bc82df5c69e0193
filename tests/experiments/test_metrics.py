import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.calibration import calibration_curve
from sklearn.metrics import balanced_accuracy_score, f1_score, roc_auc_score

from spiking.experiments import metrics, resampling


def test_accuracy_is_the_mean_over_folds_with_a_t_interval_over_people():
    right_and_total = [(5, 10), (3, 4), (3, 5), (14, 20)]
    rows = [
        (person, str(person), "a", "ab"[segment >= right])
        for person, (right, total) in enumerate(right_and_total)
        for segment in range(total)
    ]
    table = pd.DataFrame(rows, columns=["fold", "subject", "label", "prediction"])
    summary = metrics.summarize(table, table.prediction)
    assert summary["accuracy"] == pytest.approx(0.6375)
    expected = stats.ttest_1samp([0.5, 0.75, 0.6, 0.7], 0).confidence_interval()
    assert summary["interval"] == pytest.approx(list(expected))


def test_pooled_metrics():
    table = pd.DataFrame({"label": [*"aaab"], "prediction": [*"aabb"]})
    pooled = metrics.pooled(table, ["a", "b"])
    assert pooled["confusion"] == [[2, 1], [0, 1]]
    assert pooled["balanced_accuracy"] == pytest.approx(5 / 6)
    assert pooled["macro_f1"] == pytest.approx((4 / 5 + 2 / 3) / 2)


def test_only_a_shared_best_score_is_a_tie():
    table = pd.DataFrame(
        [[0, 0, 0], [1, 0, 0], [0, 1, 1]], columns=["score_a", "score_b", "score_c"]
    )
    assert metrics.count_ties(table, ["a", "b", "c"]) == 2


def scored(classes):
    rng = np.random.default_rng(0)
    people, labels = np.repeat(range(12), 30), np.arange(360) % len(classes)
    scores = (
        rng.integers(1, 9, (360, len(classes))) + people[:, None] * np.eye(len(classes))[labels]
    )
    table = pd.DataFrame(scores, columns=[f"score_{name}" for name in classes])
    table = table.assign(fold=people, subject=people, session="1", trial=labels)
    return table.assign(
        label=np.take(classes, labels), prediction=np.take(classes, scores.argmax(1))
    )


def test_metrics_and_their_intervals_equal_scikit_learns_over_resampled_people():
    table, classes = scored([*"abc"]), [*"abc"]

    def expected(people):
        rows = table.iloc[(30 * people[:, None] + np.arange(30)).ravel()]
        scores = rows.filter(like="score_")
        return [
            balanced_accuracy_score(rows.label, rows.prediction),
            f1_score(rows.label, rows.prediction, average="macro"),
            roc_auc_score(rows.label, scores.div(scores.sum(axis=1), axis=0), multi_class="ovr"),
        ]

    found = list(resampling.by_segment_and_trial(table, classes)["by_segment"].values())[1:]
    assert [each["value"] for each in found] == pytest.approx(expected(np.arange(12)))
    draws = [expected(each) for each in np.random.default_rng(1).integers(12, size=(150, 12))]
    intervals = np.percentile(draws, [2.5, 97.5], axis=0).T
    np.testing.assert_allclose([each["interval"] for each in found], intervals, atol=0.04)


def test_a_trial_goes_by_its_mean_scores():
    table = pd.DataFrame(
        {"score_a": [0.6, 0.6, 0], "score_b": [0.4, 0.4, 1], "prediction": [*"aab"]}
    )
    table = table.assign(fold=1, subject="1", session="1", trial=0, label="b")
    assert metrics.by_trial(table, [*"ab"]).prediction.tolist() == ["b"]
    assert metrics.by_trial(table.iloc[:, 2:], [*"ab"]).prediction.tolist() == ["a"]


def test_reliability_equals_scikit_learns():
    table = scored([*"ab"])
    table["score_a"] += 0.01  # Off the edges of the bins, which the two close at other ends.
    confidence = metrics.shares(table, [*"ab"]).max(axis=1)
    expected = calibration_curve(table.label == table.prediction, confidence, n_bins=10)
    np.testing.assert_allclose(
        metrics.reliability(table, [*"ab"])[["accuracy", "confidence"]].T, expected
    )
