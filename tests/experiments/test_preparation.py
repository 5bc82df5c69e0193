"""From trials to scaled segments in folds."""

import numpy as np
import pandas as pd
import pytest
from recording import CHANNELS, make_trial, noise

from spiking.datasets import DataError, DataWarning
from spiking.datasets.features import differential_entropy
from spiking.experiments.scaling import Scaler, scale
from spiking.experiments.segments import tabulate
from spiking.experiments.settings import Settings, SettingsError, make_recipe
from spiking.experiments.splits import split

EESCN = make_recipe("eescn")


def test_segments_follow_each_other_without_overlap():
    trial = make_trial(noise(0, seconds=20))
    table = tabulate([trial], EESCN)
    assert table.features.shape == (2, 15, 4, 4)
    np.testing.assert_allclose(table.features[1], differential_entropy(trial, 64)[15:30], rtol=1e-6)
    assert table.rows.segment.tolist() == [0, 1]


def test_electrodes_are_matched_by_name():
    signal = noise(0) * [[1], [2], [4], [8]]
    shuffled = make_trial(signal[[3, 0, 1]], channels=["O1", "Fz", "Cz"], index=1)
    with pytest.warns(DataWarning, match="some recordings lack: Pz"):
        table = tabulate([make_trial(signal), shuffled], EESCN)
    assert table.channels == ["Fz", "Cz", "O1"]
    np.testing.assert_array_equal(table.features[:2], table.features[2:])


def test_electrodes_off_the_grid_are_reported():
    trials = [make_trial(noise(0), channels=["Cz", "Iz", "AF7", "O1"])]
    with pytest.warns(DataWarning, match="no place for: Iz, AF7"):
        assert tabulate(trials, EESCN).channels == ["Cz", "O1"]
    assert len(tabulate(trials, make_recipe("linear")).channels) == 4


def test_a_short_trial_is_left_out_and_reported():
    with pytest.warns(DataWarning, match="lasts 7 s, and one segment takes 7.5 s"):
        table = tabulate([make_trial(noise(0, seconds=7)), make_trial(noise(1), "2")], EESCN)
    assert set(table.rows.subject) == {"2"}


@pytest.mark.filterwarnings("ignore::spiking.datasets.DataWarning")
@pytest.mark.parametrize(
    ("trials", "message"),
    [
        ([make_trial(noise(0, seconds=1))], "No trial is as long as one segment"),
        ([make_trial(noise(0)), make_trial(noise(0), "2")], "holds the same signal"),
        ([make_trial(noise(0)), make_trial(noise(1, 1), channels=["F3"])], "shares no electrode"),
        ([make_trial(noise(0, 1), channels=["Iz"])], "no place for any of Iz"),
    ],
)
def test_unusable_trials(trials, message):
    with pytest.raises(DataError, match=message):
        tabulate(trials, EESCN)


def test_scaling():
    segments = np.random.default_rng(0).normal(5, 3, (8, 15, 4, len(CHANNELS))).astype(np.float32)
    segments[4:] += 10
    segments[..., 0] = 0.1
    subjects = np.repeat(["a", "b"], 4)
    own = scale(segments, subjects, None)
    by_first = scale(segments, subjects, Scaler.fit(segments[:4]))
    for person in (own[:4], own[4:], by_first[:4]):
        np.testing.assert_allclose(person.mean((0, 1)), 0, atol=1e-5)
        np.testing.assert_allclose(person.std((0, 1))[:, 1:], 1, atol=1e-5)
    assert by_first[4:, ..., 1:].mean() > 2


def rows_of(labels_by_person):
    pairs = [(str(n), label) for n, labels in enumerate(labels_by_person) for label in labels]
    return pd.DataFrame(pairs, columns=["subject", "label"])


def settings(**choices):
    return Settings(model="eescn", recipe=EESCN, **choices)


@pytest.mark.parametrize(
    ("choices", "count"),
    [({}, 11), ({"protocol": "subject-kfold"}, 5), ({"protocol": "subject-kfold", "folds": 3}, 3)],
)
def test_each_segment_is_tested_once_and_no_person_is_on_both_sides(choices, count):
    rows = rows_of(["ab" * (n + 1) for n in range(11)]).sample(frac=1, random_state=0)
    folds = split(rows, settings(**choices))
    assert len(folds) == count
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(rows)))
    for fold in folds:
        assert len(fold.train) + len(fold.test) == len(rows)
        assert set(rows.subject.iloc[fold.train]).isdisjoint(rows.subject.iloc[fold.test])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["ab"], "needs two subjects"),
        (["a", "a"], "Every trial has the label 'a'"),
        (["ab", "abc", "ab"], "'c' occurs only in subject 1"),
    ],
)
def test_impossible_splits(labels, message):
    with pytest.raises(DataError, match=message):
        split(rows_of(labels), settings())


def test_more_folds_than_people():
    with pytest.raises(SettingsError, match="--folds 3 is more than the 2 subjects"):
        split(rows_of(["ab", "ab"]), settings(protocol="subject-kfold", folds=3))
