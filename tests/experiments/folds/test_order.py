import itertools

import numpy as np
import pandas as pd
import pytest
from designs import ORDERS, drifting
from recording import make_trial, noise, notes_of, write_manifest, write_recording
from running import invoke, read_predictions, train
from scipy import spatial, stats

from spiking.experiments.data.segments import tabulate
from spiking.experiments.folds import order
from spiking.experiments.folds.splits import split_table
from spiking.experiments.scoring import estimates
from spiking.experiments.settings import Settings, caveats, make_recipe
from spiking.experiments.settings.protocols import NEW_STIMULI, PROTOCOLS

pytestmark = pytest.mark.usefixtures("no_pictures")
HONEST = [name for name, each in PROTOCOLS.items() if not each.leaky and not each.dataset]
LINEAR = "--model=linear", "--set=frames=2", "--no-weights"


def nearest_neighbours(table, protocol, seed):
    """The classifier that gains most from a leak. Returns whether it seems to beat chance."""
    settings = Settings(model="linear", recipe=make_recipe("linear"), protocol=protocol, seed=seed)
    x, found = table.features.reshape(len(table.rows), -1), []
    for fold in notes_of(lambda: split_table(table, settings))[0]:
        nearest = fold.train[spatial.KDTree(x[fold.train]).query(x[fold.test])[1]]
        guesses = table.rows.label.to_numpy()[nearest]
        found.append(table.rows.iloc[fold.test].assign(fold=fold.number, prediction=guesses))
    return estimates.accuracy(pd.concat(found), protocol == NEW_STIMULI)["interval"][0] > 0.5


def test_no_protocol_finds_an_effect_that_is_not_there_without_a_caveat(pytestconfig):
    found, repeats = [], 40 if pytestconfig.getoption("--thorough") else 1
    kinds = [{}, {"overlap": True}, {"grouped": True}]
    for seed, (name, kind, _) in enumerate(itertools.product(ORDERS, kinds, range(repeats))):
        table = drifting(seed, name, stimuli=True, **kind)
        for protocol in HONEST:
            seems = nearest_neighbours(table, protocol, seed)
            warned = seems and any(order.confounds(table, protocol).values())
            found.append((protocol, name, str(kind), seems, seems and not warned))
    found = pd.DataFrame(found, columns=["protocol", "order", "kind", "seems", "misleads"])
    assert found.seems.mean() > 0.1  # So the designs do leak.
    for keys in ["protocol"], ["protocol", "order", "kind"]:
        counts = found.groupby(keys).misleads.agg(["sum", "size"])
        # A 95% interval lies above the truth one time in forty.
        assert (counts["sum"] <= stats.binom.isf(1e-3, counts["size"], 0.025)).all(), counts


@pytest.mark.parametrize(
    ("name", "protocol", "kind", "expected"),
    [
        ("pairs", "trial-kfold", {}, (True, False)),
        ("pairs", "loso", {}, (False, False)),
        ("pairs", "trial-kfold", {"grouped": True}, (False, False)),
        ("pairs", "trial-kfold", {"overlap": True}, (False, False)),
        ("two blocks", "chronological", {}, (True, False)),
        ("two blocks", "session-out", {}, (False, False)),
        ("a then b", "loso", {}, (False, True)),
        ("abba", "session-out", {}, (False, True)),
        ("random", "trial-kfold", {}, (False, False)),
    ],
)
def test_each_design_gets_its_own_caveat(name, protocol, kind, expected):
    assert (*order.confounds(drifting(1, name, **kind), protocol).values(),) == expected


def test_the_runs_test_has_the_exact_mean_and_variance(monkeypatch):
    labels = "aabbbcc"
    counts = [sum(map(str.__eq__, each, each[1:])) for each in itertools.permutations(labels)]
    p = stats.norm.sf(4, np.mean(counts), np.std(counts))
    trials = [make_trial(noise(n, seconds=1), label=x, index=n) for n, x in enumerate(labels)]
    table = tabulate(trials, make_recipe("linear", ["frames=2"]))
    for level in 0.999 * p, 1.001 * p:
        monkeypatch.setattr(order, "_LEVEL", level)
        assert order.confounds(table, "trial-kfold")["classes_in_runs"] == (level > p)


def write_sessions(folder, rows, header="path,subject,session,start,stop,label,group"):
    """Each row is a session, a second of its file, a label and a group, for two people."""
    lines = []
    for person in range(2):
        for number, session in enumerate(dict.fromkeys(row[0] for row in rows)):
            write_recording(folder / f"{person}{session}.fif", noise([person, number], seconds=30))
        lines += [f"{person}{s}.fif,{person},{s},{t},{t + 1},{x},{g}" for s, t, x, g in rows]
    return write_manifest(folder, *lines, header=header)


def test_blocks_get_a_caveat_wherever_the_accuracy_is_shown(tmp_path):
    manifest = write_sessions(tmp_path, [(1, t, "ab"[t // 8], "") for t in range(16)])
    outcome = invoke("train", manifest, "--out", tmp_path, "--protocol=trial-kfold", *LINEAR)
    for shown in (
        outcome.output,
        *((tmp_path / n).read_text() for n in ("report.html", "results.json")),
    ):
        assert "classes come in runs" in shown
    assert caveats.CLASSES_IN_RUNS in invoke("report", tmp_path).output


def test_a_group_stays_on_one_side_however_it_is_spelt(tmp_path):
    spellings = "Run {}", "run 0{}", " RUN{}", "run {}.0"
    rows = [(1, t, "ab"[t // 4 % 2], spellings[t % 4].format(t // 4 + 1)) for t in range(24)]
    train(write_sessions(tmp_path, rows), tmp_path, "--protocol=trial-kfold", *LINEAR)
    found = read_predictions(tmp_path)
    assert set(found.groupby([found.subject, found.trial // 4]).fold.nunique()) == {1}
    assert found.fold.nunique() == 10


def test_a_column_of_cohorts_is_not_taken_for_groups(tmp_path):
    manifest = write_sessions(tmp_path, [(1, t, "ab"[t % 2], "patients") for t in range(8)])
    results = train(manifest, tmp_path, "--protocol=trial-kfold", "--folds=2", *LINEAR)
    assert any("taken for a cohort" in note for note in results["notes"])


def test_session_out_trains_on_nothing_that_shares_a_group_with_the_test(tmp_path):
    rows = [(s, t, "ab"[t % 2], "clip" * (t == 0 and s < 3)) for s in (1, 2, 3) for t in range(4)]
    results = train(write_sessions(tmp_path, rows), tmp_path, "--protocol=session-out", *LINEAR)
    found = read_predictions(tmp_path).groupby("fold").session.unique()
    assert [[*each] for each in found] == [["1"], ["2"], ["3"]] * 2
    assert [fold["train_segments"] for fold in results["folds"]] == [7, 7, 8] * 2


def test_session_out_needs_two_sessions(tmp_path):
    manifest = write_sessions(tmp_path, [(1, t, "ab"[t % 2], "") for t in range(4)])
    outcome = invoke("train", manifest, "--protocol=session-out", *LINEAR)
    assert (outcome.exit_code, "two sessions" in outcome.stderr) == (2, True)


@pytest.mark.parametrize(("group", "tested"), [("", {3, 4}), ("g", {2, 3, 4})])
def test_chronological_follows_the_clock_and_not_the_manifest(tmp_path, group, tested):
    seconds = [4, 2, 0, 3, 1]
    rows = [
        (s, t, "ab"[t % 2], group * (s == "day10" and t > 1))
        for s in ("day10", "day9")
        for t in seconds
    ]
    train(write_sessions(tmp_path, rows), tmp_path, "--protocol=chronological", *LINEAR)
    found = read_predictions(tmp_path)
    assert (set(found.session), {seconds[n] for n in found.trial}) == ({"day10"}, tested)
