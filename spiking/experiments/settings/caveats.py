"""The sentences that must stand beside an accuracy, wherever it is shown."""

from collections.abc import Mapping
from typing import Any

from spiking.experiments.settings.protocols import NEW_STIMULI

LEAKY = (
    "LEAKY: pieces of one trial are in both training and test, so this accuracy is too high, and"
    " says nothing about new trials or new people."
)
SHARED_STIMULI = (
    "Training and test saw the same stimuli, so a model can score by recognising the clip or"
    f" picture rather than the state that it evokes: --protocol {NEW_STIMULI} tests on new people"
    " and new stimuli."
)
PERSONAL_SCALING = (
    "--normalize subject scales each person by their own recordings. Those need no labels, but"
    " about the mix of classes that training had: scaling by one state alone erases that state."
)
CLASSES_IN_RUNS = (
    "Time and class are confounded: a person's classes come in runs of neighbouring trials, in the"
    " order that the data give them. EEG drifts, so a model can score by recognising when a trial"
    " was recorded. Name each block of trials in the manifest's column group, or test on new"
    " people."
)
CLASSES_BY_CLOCK = (
    "Time and class are confounded: the classes come in a similar order in the recordings. A model"
    " can score by whatever changes during a recording, such as tiredness or the electrodes'"
    " contact, and no split of these data can rule that out."
)


def of(results: Mapping[str, Any]) -> list[str]:
    """Apart from LEAKY, which is shown more loudly."""
    applying = {
        SHARED_STIMULI: results.get("shared_stimuli"),
        CLASSES_IN_RUNS: results.get("classes_in_runs"),
        CLASSES_BY_CLOCK: results.get("classes_by_clock"),
        PERSONAL_SCALING: results["settings"]["normalize"] == "subject",
    }
    return [sentence for sentence, applies in applying.items() if applies]
