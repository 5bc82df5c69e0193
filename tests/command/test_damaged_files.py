import json
import shutil

import pytest
from running import TINY_EESCN, assert_same_run, invoke

from spiking.experiments import load_model, load_results
from spiking.experiments.workers import tasks

pytestmark = pytest.mark.usefixtures("no_pictures")


def zeroed(content):
    quarter = len(content) // 4
    return content[: 2 * quarter] + bytes(quarter) + content[3 * quarter :]


def other_digit(content):
    """The last one, which leaves text as valid as it was."""
    place = max(content.rfind(digit.encode()) for digit in "123456789")
    return content[:place] + b"12"[content[place] == ord("1") :][:1] + content[place + 1 :]


def last_rows_lost(content):
    return b"".join(content.splitlines(keepends=True)[:-2])


DAMAGE = zeroed, other_digit, last_rows_lost, lambda content: b"", lambda content: b"[1]"


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_predictions_and_weights_are_refused(study, eescn_run, tmp_path, damage):
    run = shutil.copytree(eescn_run, tmp_path / "run")
    for file in (run / "predictions.csv", weights := run / "weights" / "fold-01.safetensors"):
        file.write_bytes(damage(file.read_bytes()))
    for command in ("report", run), ("train", study, "--out", run, *TINY_EESCN):
        outcome = invoke(*command)
        assert (outcome.exit_code, "predictions.csv is damaged" in outcome.stderr) == (2, True)
    with pytest.raises(ValueError, match=r"fold-01\.safetensors is damaged"):
        load_model(weights)


def test_an_older_run_is_checked_against_its_results(tmp_path, pytestconfig):
    old = shutil.copytree(pytestconfig.rootpath / "tests/stored/samples/format-1", tmp_path / "old")
    (file := old / "predictions.csv").write_bytes(last_rows_lost(file.read_bytes()))
    assert "has lost rows" in invoke("report", old).stderr


def test_other_line_ends_are_no_damage(eescn_run, tmp_path):
    file = shutil.copytree(eescn_run, tmp_path / "run") / "predictions.csv"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert invoke("report", file.parent).exit_code == 0


@pytest.mark.parametrize("key", ["folds", "settings", "classes", "versions", "channels", "data"])
def test_results_that_have_lost_a_part_give_a_message(eescn_run, tmp_path, key):
    run = shutil.copytree(eescn_run, tmp_path / "run")
    (run / "results.json").write_text(
        json.dumps({k: v for k, v in load_results(run).items() if k != key})
    )
    outcome = invoke("report", run)
    assert (outcome.exit_code, "damaged" in outcome.stderr) == (2, True)


def test_damaged_work_is_done_again(study, eescn_run, tmp_path, monkeypatch, set_threads):
    def stop_in_the_third_fold(study, task, *rest):
        if task.job.fit.number == 3 and task.checkpoint:
            raise KeyboardInterrupt
        return run_task(study, task, *rest)

    set_threads(1)
    run_task, flags = tasks.run_task, (*TINY_EESCN, "--checkpoint-seconds=0")
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "run_task", stop_in_the_third_fold)
        invoke("train", study, "--out", tmp_path, *flags)
    damaged = {"weights/fold-01.safetensors": zeroed, "progress/fold-03.safetensors": zeroed}
    damaged["progress/fold-02.json"] = lambda old: old.replace(b'"fold": [2', b'"fold": [4')
    for name, damage in damaged.items():
        (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    output = invoke("train", study, "--out", tmp_path, *flags).output
    assert (output.count("was damaged"), "goes on from" in output) == (3, False)
    assert_same_run(tmp_path, eescn_run)
