"""A flag is obeyed, or the user is told."""

from dataclasses import asdict

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from running import TINY_EESCN, invoke, train

from spiking.experiments.settings import make_settings, settings_file
from spiking.models.table import RECIPES

pytestmark = pytest.mark.usefixtures("no_pictures")
PRESETS = RECIPES["cq"].presets
FLAGS = {
    "preset": st.sampled_from(["deap-arousal", "deap-valence", "deap-code"]),
    "target": st.sampled_from(["liking", "dominance"]),
    "folds": st.integers(2, 4),
    "seed": st.integers(1, 9),
    "normalize": st.sampled_from(["train", "subject"]),
}
OWN = {"epochs": st.integers(1, 9), "hidden": st.integers(1, 9), "steps": st.integers(1, 9)}
layers = st.tuples(*(st.fixed_dictionaries({}, optional=each) for each in (FLAGS, OWN)))


def assignments(own):
    return [f"{name}={value}" for name, value in own.items()]


def settled(file, typed, dataset):
    flags = settings_file.overridden(settings_file.read(file), typed, dataset)
    found = asdict(make_settings(flags, lambda: dataset))
    return found | found.pop("recipe")


@settings(max_examples=200)
@given(stored=layers, typed=layers, dataset=st.sampled_from(["DEAP", None]), bare=st.booleans())
def test_typed_flags_then_their_preset_then_the_file_then_its_preset(
    tmp_path_factory, stored, typed, dataset, bare
):
    def of_preset(name):
        preset = PRESETS[name]
        return {**preset.settings, **(preset.flags if dataset == "DEAP" else {})}

    file, fixed = tmp_path_factory.getbasetemp() / "s.toml", {"protocol": "subject-kfold"}
    file.write_text(tomli_w.dumps({"model": "cq", **stored[0], "set": stored[1]}))
    own = dict(typed[1])
    flags = {"epochs": own.pop("epochs", None) if bare else None, "set": assignments(own)}
    found = settled(file, typed[0] | fixed | flags, dataset)

    old, new = stored[0].get("preset"), typed[0].get("preset")
    expected = asdict(RECIPES["cq"]()) | {"seed": 0, "normalize": "train", "target": None}
    expected |= of_preset(new or old) if new or old else {}
    expected |= stored[0] | stored[1]
    if new and new != old:
        expected |= of_preset(new)
    if "folds" not in typed[0]:  # A preset's folds belong to its own protocol.
        outranked = new and new != old and dataset
        expected["folds"] = None if outranked else stored[0].get("folds")
    expected |= typed[0] | typed[1] | fixed
    assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize("model", [name for name, each in RECIPES.items() if each.presets])
def test_another_preset_leaves_nothing_of_a_runs_own(tmp_path, model):
    presets, file = RECIPES[model].presets, tmp_path / "run-settings.toml"
    for old in presets:
        for new, dataset in ((name, preset.dataset) for name, preset in presets.items()):
            before, after = (
                make_settings(
                    {"model": model, "preset": name}, lambda name=name: presets[name].dataset
                )
                for name in (old, new)
            )
            file.write_bytes(settings_file.encode(before))
            flags = settings_file.overridden(settings_file.read(file), {"preset": new}, dataset)
            assert make_settings(flags, lambda dataset=dataset: dataset) == after


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model=linear --epochs=3", "--epochs has no effect"),
        ("--model=linear --backend=reference", "--backend has no effect"),
        ("--set=step_factor=0.5", "step_factor has no effect, since it needs schedule=steps"),
        ("--model=tangent --set=adapt=false", "adapt has no effect, since it needs --normalize"),
        ("--set=scale_frames=true --normalize=subject", "reaches only the baseline"),
        ("--preset=seed-iv", "depart from --preset seed-iv: epochs=2 for 300"),
    ],
)
def test_a_flag_that_does_less_than_it_seems_to_says_so(study, tmp_path, flags, message):
    more = (*TINY_EESCN * ("--model" not in flags), "--protocol=subject-holdout")
    outcome = invoke("train", study, "--out", tmp_path, *flags.split(), *more)
    assert (outcome.exit_code, message in outcome.output) == (0, True)


def test_no_weights_still_resumes_refits_and_reports(study, tmp_path):
    flags = "--model=neucube", "--set=side=6", "--no-weights"
    assert train(study, tmp_path, *flags)["folds"][0]["weights"] is None
    assert not list(tmp_path.rglob("*.safetensors"))
    assert invoke("report", tmp_path).exit_code == 0
    train(study, tmp_path, "--settings", tmp_path / "run-settings.toml", "--refit")
    assert [path.name for path in tmp_path.rglob("*.safetensors")] == ["model.safetensors"]
