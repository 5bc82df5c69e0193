import pandas as pd
import pytest
from scipy import stats

from spiking.experiments import metrics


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
