"""No work is lost, and none is mixed with another run's."""

import errno
import gc
import os
import shutil
import subprocess
import sys
import weakref

import filelock
import pytest
from downloads import write_seed_iv
from recording import noise, write_recording
from running import TINY_EESCN, assert_same_run, invoke, train

from spiking.datasets.signals.features import BANDS
from spiking.experiments import load_results, provenance
from spiking.experiments.storage import run_folder
from spiking.experiments.training import descent, trainer
from spiking.experiments.workers import tasks

pytestmark = pytest.mark.usefixtures("no_pictures")
EAGER = (*TINY_EESCN, "--checkpoint-seconds", "0")
LINEAR = ("--model", "linear")


@pytest.fixture
def failing(monkeypatch):
    """Makes one fold's training raise, until `monkeypatch` is undone."""

    def at(fold, error):
        def run_task(study, task, *rest):
            if task.job.fit.number == fold and (
                task.checkpoint or study.settings.model == "linear"
            ):
                raise error
            return original(study, task, *rest)

        original = tasks.run_task
        monkeypatch.setattr(tasks, "run_task", run_task)

    return at


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and reads /proc")
def test_a_run_that_is_killed_again_and_again_ends_as_if_it_never_was(
    study, eescn_run, tmp_path, pytestconfig, set_threads
):
    points = (
        "run-settings.toml:1 step:2 progress/fold-01.safetensors:1 step:6 weights/fold-01:1"
        " fold-02.json:1 step:3 predictions.csv:1 results.json:1"
    )
    script = pytestconfig.rootpath / "tests" / "support" / "killing.py"
    command = [sys.executable, script, points, "train", study, "--out", tmp_path, *EAGER]
    variables = os.environ | {"OMP_NUM_THREADS": "1"}
    killed = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert killed.returncode == 0, killed.stderr
    assert "Fold 1 goes on from its checkpoint, at 50%" in killed.stdout
    assert "Fold 3: epoch 1, loss" in killed.stdout
    with pytest.raises(FileNotFoundError, match="incomplete"):
        load_results(tmp_path)
    set_threads(1)
    train(study, tmp_path, *EAGER)
    assert_same_run(tmp_path, eescn_run)
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.glob("progress")]


def test_ctrl_c_says_how_to_go_on_and_the_same_command_finds_its_folder(
    study, eescn_run, tmp_path, monkeypatch, failing, set_threads
):
    set_threads(1)
    failing(2, KeyboardInterrupt)
    monkeypatch.chdir(tmp_path)
    stopped = invoke("train", study, *EAGER)
    assert (stopped.exit_code, "run the same command again" in stopped.stderr) == (130, True)
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    checkpoint = tmp_path / "runs/eescn/progress/fold-02.safetensors"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-9])  # A damaged one only costs time.
    assert "1 of 4 are done already" in invoke("train", study, *EAGER).output
    assert_same_run(tmp_path / "runs" / "eescn", eescn_run)


@pytest.mark.parametrize(
    "error", [descent.DivergedError("It diverged."), MemoryError("It is big.")]
)
def test_one_failed_fold_loses_no_other(study, tmp_path, monkeypatch, failing, error):
    failing(2, error)
    outcome = invoke("train", study, "--out", tmp_path, *LINEAR)
    assert (outcome.exit_code, "INCOMPLETE: 1 of 4 folds" in outcome.stderr) == (1, True)
    assert not (tmp_path / "results.json").exists()
    assert str(error) in (tmp_path / "progress" / "report.html").read_text()
    assert [fold["fold"] for fold in load_results(tmp_path / "progress")["folds"]] == [1, 3, 4]
    monkeypatch.undo()
    failing(1, AssertionError("It is done, and must not run again."))
    assert len(train(study, tmp_path, *LINEAR)["folds"]) == 4


@pytest.mark.parametrize(
    ("package", "features", "words"),
    [("mne", 0, None), ("torch", 0, "had torch"), ("mne", 1, "had other features")],
)
def test_an_upgrade_is_recorded_and_noted_if_it_can_matter(
    study, tmp_path, monkeypatch, failing, package, features, words
):
    failing(3, KeyboardInterrupt)
    invoke("train", study, "--out", tmp_path, *LINEAR, "--no-weights")
    monkeypatch.undo()
    before = provenance.versions()
    monkeypatch.setattr(provenance, "versions", lambda: before | {package: "99"})
    monkeypatch.setitem(BANDS, "alpha", (8, 13 + features))
    monkeypatch.setenv("SPIKING_CACHE", "off")
    assert "2 of 4 are done" in invoke("train", study, "--out", tmp_path, *LINEAR).output
    results = load_results(tmp_path)
    assert [f["versions"][package] for f in results["folds"]] == [before[package]] * 2 + ["99"] * 2
    assert results["versions"] == before | {package: f"{before[package]}, 99"}
    assert [f"Fold 1, 2 {words}" in note for note in results["notes"]] == [True] * bool(words)


def test_a_preset_that_has_changed_goes_on_as_it_began(tmp_path):
    data = write_seed_iv(tmp_path, [1], [1], ["de_LDS"], 8)
    flags = "--model=fractal", "--preset=seed-iv", "--epochs=1", "--set=hidden=4", "--set=windows=2"
    train(data, tmp_path / "run", *flags, "--set=scale_trials=true")
    file = tmp_path / "run" / "run-settings.toml"
    file.write_text(file.read_text().replace("scale_trials = true\n", ""))
    assert "keeps scale_trials=true" in invoke("train", data, "--out", file.parent, *flags).output
    again = train(data, tmp_path / "again", "--settings", file)
    assert again["settings"]["model_settings"]["scale_trials"]


def test_a_full_disk_loses_no_other_fold(study, eescn_run, tmp_path, monkeypatch, set_threads):
    def write(path, content):
        if path.name == "fold-03.safetensors":
            raise OSError(errno.ENOSPC, "No space left on device")
        original(path, content)

    set_threads(1)
    original = run_folder.write_atomically
    monkeypatch.setattr(run_folder, "write_atomically", write)
    outcome = invoke("train", study, "--out", tmp_path, *EAGER)
    assert (outcome.exit_code, "without a new checkpoint" in outcome.stdout) == (1, True)
    assert all(words in outcome.stderr for words in ("No space left", "incomplete"))
    monkeypatch.undo()
    assert "2 of 4 are done" in invoke("train", study, "--out", tmp_path, *EAGER).output
    assert_same_run(tmp_path, eescn_run)


def test_a_finished_run_is_left_alone_and_can_be_refitted(study, eescn_run, tmp_path):
    run = shutil.copytree(eescn_run, tmp_path / "run")
    assert train(study, run, *TINY_EESCN, "--refit") == load_results(eescn_run)
    assert (run / "model.safetensors").exists()


def test_other_settings_other_data_and_a_second_process_are_refused(study, eescn_run, tmp_path):
    def refusal(data, *flags):
        outcome = invoke("train", data, "--out", eescn_run, *TINY_EESCN, *flags)
        assert outcome.exit_code == 2
        return outcome.stderr

    assert "seed was 0 and is now 1; --set frames was 15 and is now 14" in refusal(
        study, "--seed=1", "--set=frames=14"
    )
    with filelock.FileLock(eescn_run / ".lock"):
        assert "in use by another process" in refusal(study)
    moved = shutil.copytree(study.parent, tmp_path / "moved") / study.name
    assert invoke("train", moved, "--out", eescn_run, *TINY_EESCN).exit_code == 0
    header, *rows = moved.read_text().splitlines()
    moved.write_text("\n".join([header, *rows[:-2]]))
    assert "subject 04 is gone" in refusal(moved)
    moved.write_text("\n".join([header, *rows[2:], *rows[:2]]))
    assert "another order" in refusal(moved)
    channels = load_results(eescn_run)["channels"]
    write_recording(moved.parent / rows[0].split(",")[0], noise(0, len(channels)), channels)
    assert "subject 01 has other recordings or labels" in refusal(moved)


def test_a_folder_from_before_runs_could_resume_is_refused(study, tmp_path):
    (tmp_path / "results.json").write_text("{}")
    outcome = invoke("train", study, "--out", tmp_path, *LINEAR)
    assert (outcome.exit_code, "already holds a run" in outcome.stderr) == (2, True)


def test_no_folds_network_outlives_it(study, tmp_path, monkeypatch):
    networks, alive, advance = [], [], trainer.Training.advance

    def watched(self, *arguments):
        if self.model.name == "eescn":
            gc.collect()
            alive.append(sum(network() is not None for network in networks))
            networks.append(weakref.ref(self.model.network))
        return advance(self, *arguments)

    monkeypatch.setattr(trainer.Training, "advance", watched)
    train(study, tmp_path, *TINY_EESCN)
    assert alive == [0, 0, 0, 0]
