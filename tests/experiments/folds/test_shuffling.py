from dataclasses import replace

import numpy as np
import pytest
from designs import drifting
from running import TINY_EESCN, invoke, train

from spiking.datasets.signals import simulated
from spiking.experiments.folds import shuffling
from spiking.experiments.workers import tasks

pytestmark = pytest.mark.usefixtures("no_pictures")


def draws(table, by_stimulus=False):
    rng = np.random.default_rng(0)
    return [shuffling.shuffled(table, rng, by_stimulus) for _ in range(5)]


@pytest.mark.parametrize("kind", ["overlap", "grouped"])
def test_labels_move_as_whole_groups_and_stay_with_their_person(kind):
    table = drifting(0, "pairs", **{kind: True})
    for labels in draws(table):
        assert set(labels.groupby(table.groups).nunique()) == {1}
        assert (labels != table.rows.label).mean() > 0.2
        before, after = (
            each.groupby([table.rows.subject, table.groups]).first().groupby(level=0).value_counts()
            for each in (table.rows.label, labels)
        )
        assert before.to_dict() == after.to_dict()


@pytest.mark.parametrize("columns", [["subject"], ["subject", "session"]])
def test_people_or_sessions_of_one_class_swap_whole(columns):
    table = drifting(0, "random")
    units = table.rows.groupby(columns).ngroup()
    table = replace(table, rows=table.rows.assign(label=units.mod(2).astype(str)))
    found = draws(table)
    assert all(set(labels.groupby(units).nunique()) == {1} for labels in found)
    assert len({tuple(labels) for labels in found}) > 2


def test_stimuli_swap_for_everyone_at_once():
    table = drifting(0, "random", stimuli=True)
    for labels in draws(table, by_stimulus=True):
        assert set(labels.groupby(table.rows.stimulus).nunique()) == {1}
        assert (labels != table.rows.label).any()


def test_an_effect_beats_its_permutations_and_more_can_be_added(tmp_path, monkeypatch):
    manifest = simulated.write_study(tmp_path, 3, 4, 2, seed=0, effect=3)
    flags = "--model=linear", "--set=frames=2", "--no-weights"
    few = train(manifest, tmp_path / "run", *flags, "--permutations=3")
    jobs, run_task = [], tasks.run_task
    monkeypatch.setattr(tasks, "run_task", lambda *a: jobs.append(a[1].job.fit) or run_task(*a))
    more = train(manifest, tmp_path / "run", *flags, "--permutations=19")
    shuffled = more["permutations"]["accuracies"]
    assert (shuffled[:3], len(jobs)) == (few["permutations"]["accuracies"], 16)
    assert (more["permutations"]["p"], more["accuracy"]) == (0.05, few["accuracy"])
    assert np.mean(shuffled) == pytest.approx(0.5, abs=0.07)
    assert "p = 0.05" in (tmp_path / "run" / "report.html").read_text()
    assert "p = 0.05" in invoke("report", tmp_path / "run").output


def test_a_permutation_that_pauses_after_every_epoch_ends_alike(study, tmp_path, set_threads):
    set_threads(1)
    flags = *TINY_EESCN, "--set=frames=2", "--protocol=subject-holdout", "--permutations=2"
    whole, paused = (
        train(study, tmp_path / seconds, *flags, "--checkpoint-seconds", seconds)["permutations"]
        for seconds in ("99", "0")
    )
    assert whole == paused
