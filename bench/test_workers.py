"""A study on one worker and on two."""

import os

from memory import run_measured

from spiking.experiments import load_results

STUDY = "--protocol=subject-kfold", "--folds=4", "--epochs=20", "--set=width=0.5"
LAYOUTS = {
    "1 worker, 1 thread": (1, 1),
    "1 worker, 2 threads": (1, 2),
    "2 workers, 1 thread each": (2, 2),
}


def test_two_workers(real_data, tmp_path, monkeypatch, figures):
    data, times = real_data / "eegmat", []
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", os.fspath(tmp_path / "bytecode"))
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    # So that no contestant pays for the features, or for compiling Python's modules.
    run_measured(
        "-m",
        "spiking",
        "train",
        data,
        *STUDY[:2],
        "--epochs=1",
        "--set=width=0.05",
        "--jobs=2",
        cwd=tmp_path,
    )
    rows = [["Layout", "Seconds", "Speed-up", "Seconds a fold", "Seconds outside the folds"]]
    for number, (name, (jobs, threads)) in enumerate(LAYOUTS.items()):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        flags = *STUDY, f"--jobs={jobs}", f"--out={number}"
        times.append(run_measured("-m", "spiking", "train", data, *flags, cwd=tmp_path)[0])
        fold = sum(each["seconds"] for each in load_results(tmp_path / str(number))["folds"]) / 4
        cells = f"{times[0] / times[-1]:.2f}x", f"{fold:.0f}", f"{times[-1] - 4 * fold / jobs:.0f}"
        rows.append([name, f"{times[-1]:.0f}", *cells])
    figures["workers"] = rows
    alone, shared = ((tmp_path / name / "predictions.csv").read_bytes() for name in "02")
    assert alone == shared
