"""Whether `resonator`'s margins hold with other seeds and calibrations.

python bench/robustness.py faced|ssvep FOLDER. For ssvep, FOLDER needs the manifest from
examples/flickering_lights. For faced, it shares its runs with accuracy.py.
"""

import warnings

import numpy as np
import tables
from accuracy import FACED, LINEAR, SEEDS, SIGNAL, asked_for, folder_of, rewrite, trained

from spiking import datasets
from spiking.experiments import load_model
from spiking.experiments.scoring import metrics

MANY_SEEDS = 12
RIVAL = "`eegnet`, tuned for flicker"
# Trials of each light, and of rest.
CALIBRATIONS = {"4 of each class": (4, 4), "2 of each": (2, 2), "Mostly rest": (1, 8)}
CALIBRATIONS |= {"Rest alone": (0, 8)}


def with_more_seeds(data, runs):
    def accuracy(flags, seed):
        return 100 * trained(data, flags, "subject-stimulus-kfold", seed, runs)["accuracy"]

    ours, linear = (
        np.array([accuracy(flags, seed) for seed in range(MANY_SEEDS)])
        for flags in (FACED["`resonator`"], LINEAR)
    )
    error = (ours - linear).std(ddof=1) / MANY_SEEDS**0.5
    return (
        f"Over seeds 0 to {MANY_SEEDS - 1}, `resonator` gets {ours.mean():.1f} and `linear`"
        f" {linear.mean():.1f}, with a standard error of {error:.1f} for the difference."
    )


def calibrated(model, trials, lights, rests):
    """The accuracy on a person's later half, by a calibration from the earlier one."""
    earlier, later = trials[: len(trials) // 2], trials[len(trials) // 2 :]
    calibration = []
    for label in model.classes:
        own = [trial for trial in earlier if trial.label == label]
        calibration += own[: rests if label == "rest" else lights]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", datasets.DataWarning)  # It warns of what is measured here.
        rows = model.predict(later, calibration=calibration)
    return 100 * metrics.accuracy(rows.label, rows.prediction)


def with_other_calibrations(data, runs):
    trials, rows = list(datasets.load(data)), [["Model", *CALIBRATIONS]]
    runs /= "with-weights"
    models = {name: SIGNAL[name] for name in ("`resonator`", RIVAL)}
    models["`resonator`, with `adapt=false`"] = "--model resonator --set adapt=false"
    for name, flags in models.items():
        found = []
        for seed in SEEDS:
            for fold in trained(data, flags, "subject-kfold", seed, runs, weights=True)["folds"]:
                model = load_model(folder_of(flags, "subject-kfold", seed, runs) / fold["weights"])
                for person in fold["test_subjects"]:
                    own = [trial for trial in trials if trial.subject == person]
                    found.append([calibrated(model, own, *mix) for mix in CALIBRATIONS.values()])
        rows.append([name, *(f"{mean:.1f}" for mean in np.mean(found, 0))])
    return tables.markdown(rows)


CHECKS = {"faced": [with_more_seeds], "ssvep": [with_other_calibrations]}

if __name__ == "__main__":
    study, data, runs = asked_for(CHECKS, __doc__)
    for check in CHECKS[study]:
        rewrite(check.__name__.replace("_", " "), check(data, runs))
