"""Trains every model on real recordings, and rewrites their table in the manual.

python bench/accuracy.py faced|eegmat FOLDER. It resumes, and its runs stay in build/accuracy.
"""

import argparse
import re
import shlex
from pathlib import Path

import costs
import numpy as np
import tables
from publish import ROOT, describe_processor

from spiking.command import app
from spiking.experiments import load_results

SHARED = "--normalize subject --folds 3"
SEEDS = range(3)
PEOPLE = {"New people": "subject-kfold"}
PAPERS = ("eescn", "fractal", "cq", "sfenet", "neucube", "cnn-rnn")
FACED = {f"`{name}`": f"--model {name} --preset faced" for name in ("resonator", *PAPERS)}
FACED["`linear`, on the clip's mean"] = LINEAR = "--model linear --preset faced"
FACED["`linear`, on its time course"] = f"{LINEAR} --set time_course=true --set l2=30"
FOR_FLICKER = "differences=true", "depth=4", "kernel=256", "learning_rate=0.003", "remix=1.5"
SIGNAL = {f"`{name}`": f"--model {name}" for name in ("resonator", "eegnet")}
SIGNAL["`eegnet`, tuned for flicker"] = " --set ".join(
    ["--model eegnet --epochs 120", *FOR_FLICKER]
)
SIGNAL["`tangent`"] = "--model tangent"
SIGNAL["`linear`"] = "--model linear --set frames=6"
EEGMAT = SIGNAL | {f"`{name}`": f"--model {name}" for name in PAPERS}
EEGMAT |= {f"`{name}`": f"--model {name} --epochs 10" for name in ("eescn", "cnn-rnn")}
STUDIES = {
    "faced": (FACED, PEOPLE | {"New people and new clips": "subject-stimulus-kfold"}),
    "eegmat": (EEGMAT, PEOPLE),
}


def set_aside(person):
    """The presets' settings were chosen on these people of FACED, so the table leaves them out."""
    return person % 6 == 4


def without_those_set_aside(faced, folder):
    (folder := folder / "DE").mkdir(parents=True, exist_ok=True)
    for file in faced.rglob("DE/sub*.pkl"):
        if not set_aside(int(file.name[3:6])) and not (folder / file.name).exists():
            (folder / file.name).symlink_to(file.resolve())
    return folder


def folder_of(flags, protocol, seed, runs):
    return runs / re.sub(r"\W+", "-", f"{protocol} {flags}" + f" --seed {seed}" * (seed > 0))


def trained(data, flags, protocol, seed, runs, weights=False):
    out = folder_of(flags, protocol, seed, runs)
    if not (out / "results.json").exists():
        arguments = shlex.split(f"{SHARED} {flags} --seed {seed} --protocol {protocol}")
        arguments += ["--no-weights"] * (not weights)
        app(["train", str(data), "--out", str(out), *arguments], standalone_mode=False)
    return load_results(out)


def shown(runs):
    mean, low, high = 100 * np.mean([[run["accuracy"], *run["interval"]] for run in runs], axis=0)
    return f"{mean:.1f} ({low:.1f} to {high:.1f})"


def table(study, data, folder):
    models, protocols = STUDIES[study]
    # Where all models have the same segments, they have the same baseline.
    baselines = ["Linear baseline"] * (study == "eegmat")
    rows = [["Model", *protocols, *baselines, "Parameters", "Operations", "Seconds a fold"]]
    for name, flags in models.items():
        seeds = SEEDS[:1] if name.strip("`") in PAPERS else SEEDS
        runs = [[trained(data, flags, p, s, folder) for s in seeds] for p in protocols.values()]
        first = runs[0][0]
        linear = np.mean([run["baselines"]["linear"]["accuracy"] for run in runs[0]])
        counts = (f"{count:,.0f}" for count in costs.of_one_decision(first))
        seconds = f"{max(fold['seconds'] for fold in first['folds']):.0f}"
        rows.append(
            [name, *map(shown, runs), *(f"{100 * linear:.1f}" for _ in baselines), *counts, seconds]
        )
    commonest = [f"{100 * own[0]['baselines']['majority']['accuracy']:.1f}" for own in runs]
    rows.append(["The commonest class", *commonest, *[""] * (3 + len(baselines))])
    people, threads = (
        {name for fold in first["folds"] for name in fold["test_subjects"]},
        first["threads"],
    )
    machine = f"{threads} thread{'s' * (threads > 1)} on {describe_processor()}"
    caption = f"Accuracy in % (95% interval) on {len(people)} people, with {machine}."
    return f"{tables.markdown(rows)}\n\n{caption}"


def asked_for(studies, description):
    """The command line's study, its data as it is trained on, and the folder for its runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", choices=studies)
    parser.add_argument("data", type=Path)
    given = parser.parse_args()
    runs = ROOT / "build" / "accuracy" / given.study
    data = without_those_set_aside(given.data, runs) if given.study == "faced" else given.data
    return given.study, data, runs


def rewrite(name, content):
    mark = f"<!-- {name} -->"
    text = (page := ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")
    filled = re.sub(f"(?s){mark}.*?(?=<!-- end -->)", lambda _: f"{mark}\n\n{content}\n\n", text)
    page.write_text(filled, encoding="utf-8")


if __name__ == "__main__":
    study, data, runs = asked_for(STUDIES, __doc__)
    rewrite(f"accuracy {study}", table(study, data, runs))
