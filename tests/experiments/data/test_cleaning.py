import mne
import numpy as np
import pytest
from recording import CHANNELS, make_trial, noise, notes_of, write_manifest, write_recording
from running import invoke, read_predictions, train

from spiking.experiments import load_model
from spiking.experiments.data.segments import tabulate
from spiking.experiments.settings import make_recipe

pytestmark = pytest.mark.usefixtures("no_pictures")


def features(signal, model, *assignments, channels=CHANNELS):
    trials = [make_trial(signal, channels=channels)]
    return notes_of(lambda: tabulate(trials, make_recipe(model, assignments)))[0].features


@pytest.mark.parametrize("model", ["linear", "tangent"])
@pytest.mark.parametrize(("typed", "for_mne"), [("Average", "average"), ("cz, O1", ["Cz", "O1"])])
def test_re_referencing_is_mnes(model, typed, for_mne):
    raw = mne.io.RawArray(signal := noise(0), mne.create_info([*CHANNELS], 128, "eeg"), copy="both")
    theirs = features(raw.set_eeg_reference(for_mne).get_data(), model)
    np.testing.assert_allclose(features(signal, model, f"reference={typed}"), theirs, atol=1e-4)


def test_an_electrode_that_is_left_out_reaches_neither_the_average_nor_the_veto():
    signal, settings = noise(0) * [[1], [1], [1], [1e3]], ("reference=average", "reject=100")
    expected = features(signal[:3], "linear", *settings, channels=CHANNELS[:3])
    np.testing.assert_array_equal(features(signal, "linear", *settings, "without=O1"), expected)


def test_rejection_ignores_drift_and_hum_and_is_counted_by_class(tmp_path):
    rows, time = [], np.arange(128 * 12) / 128
    for person in range(3):
        for label in "ab":
            signal = noise([person, ord(label)], seconds=12) + 300 * time
            signal[0, 128 * 4 : 128 * 4 + 20] += 400 * (label == "b")
            wider = person == 0  # Its fifth electrode is broken, and dropped since others lack it.
            signal = np.vstack([signal, 100 * noise(ord(label), 1, 12)]) if wider else signal
            write_recording(tmp_path / f"{person}{label}.fif", signal, CHANNELS + ("O2",) * wider)
            rows.append(f"{person}{label}.fif,{person},{label}")
    manifest, flags = write_manifest(tmp_path, *rows), ("--model=tangent", "--set=reject=200")
    results = train(manifest, tmp_path, *flags)
    assert any("0 of 12 in class 'a', 3 of 12 in class 'b'" in note for note in results["notes"])
    assert read_predictions(tmp_path).label.value_counts().to_dict() == {"a": 12, "b": 9}
    assert "3 of 12" in invoke("inspect", manifest, *flags).output
    model = load_model(tmp_path / "weights" / "fold-01.safetensors")
    assert [*notes_of(lambda: model.predict(tmp_path / "0b.fif"))[0].start] == [0, 6, 9]
    assert len([*model.predict_chunks([signal], CHANNELS, 128)]) == 4


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("reject=2", "Every segment exceeds"),
        ("reject=1e-4", "microvolts"),
        ("reference=M1", "no scalp"),
    ],
)
def test_mistakes_are_named(study, setting, words):
    outcome = invoke("train", study, "--model=linear", "--set", setting)
    assert (outcome.exit_code, words in outcome.stderr) == (2, True)
