import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from running import invoke, read_predictions, train
from scipy import stats

from spiking.datasets.signals import simulated
from spiking.experiments import load_results
from spiking.experiments.workers import tasks

pytestmark = pytest.mark.usefixtures("no_pictures")
ODD = "=<i>5%_&#{x}^~$[1]"
SHARED = "--protocol=subject-kfold", "--folds=2", "--set=seconds=0.5", "--set=frames=1"


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    return simulated.write_study(tmp_path_factory.mktemp("weak"), 5, 2, 2, seed=0, effect=1)


def test_one_table_from_the_same_folds_which_resumes(weak, tmp_path, monkeypatch):
    (file := tmp_path / f"{ODD}.toml").write_text('model = "linear"\n[set]\nl2 = 1e4\n')
    command = "compare", weak, "--model=eegnet", "--model", file, "--epochs=1", *SHARED
    monkeypatch.chdir(tmp_path)
    assert invoke(*command).exit_code == 0
    runs, run_task = set(), tasks.run_task
    monkeypatch.setattr(tasks, "run_task", lambda *a: runs.add(a[0].settings.seed) or run_task(*a))
    outcome, out = invoke(*command, "--seeds=2"), tmp_path / "runs" / "compare"
    assert (outcome.exit_code, runs) == (0, {1})

    folds = {
        str([f["test_subjects"] for f in load_results(r)["folds"]]) for r in out.glob("*/seed*")
    }
    assert (len(folds), len([*out.glob("*/seed*")])) == (1, 4)
    table = pd.read_csv(out / "table.csv", index_col="model")
    assert [*table.index] == ["eegnet", f"'{ODD}", "linear baseline", "majority class"]
    seeds = [load_results(each) for each in out.glob("eegnet/seed*")]
    for key in "accuracy", "balanced_accuracy":
        assert table[key]["eegnet"] == pytest.approx(np.mean([s[key] for s in seeds]), abs=1e-6)
    rows = pd.concat(map(read_predictions, out.glob("eegnet/seed*")), ignore_index=True)
    people = (
        (rows.label == rows[c]).groupby(rows.subject).mean()
        for c in ("linear_prediction", "prediction")
    )
    test, row = stats.ttest_rel(*people), table.loc["linear baseline"]
    expected = [min(1, 3 * test.pvalue), *test.confidence_interval(1 - 0.05 / 3)]
    assert [row.p, row.difference_low, row.difference_high] == pytest.approx(expected, abs=1e-5)

    page, latex = ((out / name).read_text() for name in ("report.html", "table.tex"))
    assert ("&lt;i&gt;5%" in page, "<i>" in page) == (True, False)
    assert r"i\textgreater{}5\%\_\&\#\{x\}\textasciicircum{}\textasciitilde{}\${[}1]" in latex
    assert r"| =\<i\>5%\_\&#{x}^\~\$\[1\] |" in (out / "table.md").read_text()
    (out / "table.tex").unlink()
    assert (invoke("report", out).exit_code, (out / "table.tex").read_text()) == (0, latex)
    if shutil.which("pdflatex"):
        paper = r"\documentclass{article}\begin{document}\input{table}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", paper], cwd=out, check=True)


def test_a_compared_run_is_the_one_that_train_makes(weak, tmp_path):
    flags = "--model=linear", "--model=tangent", "--normalize=train", "--normalize=subject"
    flags += "--set=l2=5", "--set=tangent.l2=7", "--set=edges=8,13", "--seed=3"
    assert invoke("compare", weak, "--out", tmp_path, *flags, *SHARED).exit_code == 0
    alone = "--model=linear", "--normalize=subject", "--set=l2=5", "--set=frames=1", "--seed=3"
    train(weak, tmp_path / "alone", *SHARED[:2], *alone)
    assert read_predictions(tmp_path / "alone").equals(
        read_predictions(tmp_path / "linear-subject/seed-3")
    )
    assert load_results(tmp_path / "tangent/seed-3")["settings"]["model_settings"]["l2"] == 7
    table = pd.read_csv(tmp_path / "table.csv")
    assert [*table.normalize] == ["train"] * 4 + ["subject"] * 4
    assert [*table.p.isna()] == [True, False, False, False] * 2


def test_one_person_gets_a_table_without_tests(weak, tmp_path):
    flags = "--model=linear", "--set=frames=1", "--protocol=subject-holdout", "--test-subjects=01"
    assert "no paired tests" in invoke("compare", weak, "--out", tmp_path, *flags).output


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model=linear", "the same name"),
        ("--model=eegnet --set=nothing=1", "none of the models"),
        ("--set=eescn.l2=1", "are named linear"),
        ("--seeds=0", "at least 1"),
        ("--model=other.toml", "same folds"),
        ("--model=missing.toml", "Cannot read"),
        ("--model=cca", "the model cca"),
        ("--out=.", "not from a comparison"),
    ],
)
def test_mistakes_are_named_before_any_training(study, tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.toml").write_text('model = "linear"\nprotocol = "subject-holdout"')
    (tmp_path / "table.csv").write_text("Someone's own.")
    outcome = invoke("compare", study, "--model=linear", *flags.split())
    assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr
    assert not (tmp_path / "runs").exists()
