"""A 95% interval covers 95%, in seeded simulations on every protocol's own folds."""

import tracemalloc
import zlib

import numpy as np
import pandas as pd
import pytest
from downloads import SEED_IV_LABELS
from scipy import special, stats

from spiking.experiments.folds.splits import split
from spiking.experiments.scoring import estimates
from spiking.experiments.settings import Settings, make_recipe
from spiking.experiments.settings.protocols import PROTOCOLS

RUNS, LEAST = 300, 0.93
# Each person's segments in a trial, and how often each trial is listed.
STUDIES = {
    "equal": ([2] * 12, 1),
    "few people": ([2] * 3, 1),
    "one person": ([4], 1),
    "unequal": ([10] * 2 + [1] * 10, 1),
    "overlap": ([1], 5),
}
# The mean of the logit of being right, and its deviation between people, stimuli and trials.
SKILLS = {"usual": (1.0, 0.8, 0.5, 1.0), "near 100%": (5.0, 1.5, 0.5, 1.0)}
CASES = [
    (protocol, study)
    for protocol, kind in PROTOCOLS.items()
    for study, (sizes, copies) in STUDIES.items()
    if (len(sizes) > 1 or kind.within or kind.leaky) and not (kind.dataset and copies > 1)
]


def predictions_of(protocol, sizes, copies):
    labels = SEED_IV_LABELS[1] + "012301" * (protocol == "mped-21-7")
    places = [
        (str(person), "1", copies * clip + copy, str(clip), 100 * person + clip, label)
        for person, size in enumerate(sizes)
        for clip, label in enumerate(labels)
        for copy in range(copies)
        for _ in range(size)
    ]
    rows = pd.DataFrame(
        places, columns=["subject", "session", "trial", "stimulus", "overlap", "label"]
    )
    rows["time"] = rows.trial
    if protocol == "session-out":
        rows["session"] = (rows.stimulus.astype(int) // 8).astype(str)
    settings = Settings(model="linear", recipe=make_recipe("linear"), protocol=protocol)
    folds = split(rows, rows.overlap.to_numpy(), settings)
    return pd.concat([rows.iloc[fold.test].assign(fold=fold.number) for fold in folds])


def mean_of(logit, deviation):
    return special.expit(logit + deviation * stats.norm.ppf(np.linspace(0, 1, 4001)[1::2])).mean()


@pytest.mark.parametrize("skill", SKILLS)
@pytest.mark.parametrize(("protocol", "study"), CASES)
def test_accuracy_is_covered(protocol, study, skill):
    table = predictions_of(protocol, *STUDIES[study])
    rng = np.random.default_rng(zlib.crc32(f"{protocol} {study} {skill}".encode()))
    logit, *deviations = SKILLS[skill]
    # One person's interval is that person's, and shared stimuli are not a sample.
    new_stimuli = PROTOCOLS[protocol].new_stimuli
    deviations = np.multiply(deviations, [table.subject.nunique() > 1, new_stimuli, 1])
    units = [pd.factorize(table[name])[0] for name in ("subject", "stimulus", "overlap")]
    table = table.assign(subject=units[0], stimulus=units[1], label=True)
    truth, hits = mean_of(logit, np.hypot.reduce(deviations)), 0
    for _ in range(RUNS):
        own = sum(rng.normal(0, d, u.max() + 1)[u] for d, u in zip(deviations, units, strict=True))
        draws = rng.random(len(table))
        if study == "overlap":  # Copies are right or wrong together.
            draws = draws[units[2]]
        table["prediction"] = draws < special.expit(logit + own)
        low, high = estimates.accuracy(table, new_stimuli)["interval"]
        hits += low <= truth <= high
    assert hits / RUNS >= LEAST


@pytest.mark.parametrize("sizes", [[20] * 3, [200] * 2 + [20] * 8], ids=["few", "unequal"])
@pytest.mark.parametrize("separation", [1.0, 4.0])
def test_the_other_metrics_are_covered(sizes, separation):
    rng, people = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    positive, spread, hits = np.arange(len(people)) % 2 == 0, 0.4 * separation, []
    # Each class's scores are normal, with the variance 1 + (spread / 2)^2.
    distance = separation / np.hypot(1, spread / 2)
    truths = {"balanced_accuracy": stats.norm.cdf(distance / 2)}
    truths |= {"macro_f1": truths["balanced_accuracy"], "auc": stats.norm.cdf(distance / 2**0.5)}
    for _ in range(RUNS // 2):
        own = rng.normal(separation, spread, len(sizes))[people]
        share = special.expit(rng.normal(own * (positive - 0.5)))
        table = pd.DataFrame({"score_a": share, "score_b": 1 - share, "subject": people, "fold": 1})
        table["label"], table["prediction"] = np.where([positive, share > 0.5], "a", "b")
        found = estimates._estimates(table, ["a", "b"], False)
        hits.append([np.searchsorted(found[k]["interval"], v) == 1 for k, v in truths.items()])
    assert np.mean(hits, axis=0).min() >= LEAST


def table_of(right_and_total):
    rows = [
        (person, str(person), "a", "ab"[segment >= right])
        for person, (right, total) in enumerate(right_and_total)
        for segment in range(total)
    ]
    return pd.DataFrame(rows, columns=["fold", "subject", "label", "prediction"])


def test_accuracy_is_the_mean_over_folds():
    found = estimates.accuracy(table_of([(5, 10), (3, 4), (3, 5), (14, 20)]))
    assert found["value"] == pytest.approx(0.6375)


def test_it_is_close_to_students_interval_where_that_holds():
    right = np.random.default_rng(0).binomial(100, np.linspace(0.4, 0.8, 30))
    found = estimates.accuracy(table_of((each, 100) for each in right.tolist()))["interval"]
    assert found == pytest.approx(
        stats.ttest_1samp(right / 100, 0).confidence_interval(), abs=0.003
    )


def test_perfect_people_leave_room_for_others():
    assert estimates.accuracy(table_of([(99, 99)] * 30))["interval"] == pytest.approx(
        [0.905, 1], 1e-3
    )


@pytest.mark.parametrize("people", [1, 100])
def test_memory_grows_linearly(people):
    def peak(trials):
        share = np.random.default_rng(0).random(trials)
        table = pd.DataFrame({"score_a": share, "score_b": 1 - share, "trial": range(trials)})
        table = table.assign(
            fold=1, session="1", subject=table.trial % people, stimulus=table.trial
        )
        table["label"], table["prediction"] = np.where([table.trial % 2, share > 0.5], "a", "b")
        tracemalloc.start()
        estimates.score(table, ["a", "b"], new_stimuli=True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(34_440) < 11 * peak(3_444)
