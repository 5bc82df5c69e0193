import numpy as np
import pytest
from downloads import EPOC, dreamer_scores, mark, write_dreamer
from recording import notes_of
from scipy.io import savemat

from spiking.datasets import DataError, load


@pytest.mark.parametrize("people", [1, 3])
@pytest.mark.parametrize(("target", "row"), [("valence", 0), ("arousal", 1), ("dominance", 2)])
def test_each_clip_has_its_own_signal_baseline_and_label(tmp_path, people, target, row):
    write_dreamer(tmp_path, people, seconds=1)
    trials, notes = notes_of(lambda: list(load(tmp_path, target)))
    assert f"has {people} of its 23 people" in notes[0]
    assert (len(trials), trials[0].channels, trials[0].sfreq) == (
        18 * people,
        (*EPOC.split(),),
        128,
    )
    for number, trial in enumerate(trials):
        person, clip, rows = number // 18 + 1, number % 18, 4000 + np.arange(14) / 1e5
        assert (trial.subject, trial.index, trial.signal.shape) == (
            str(person),
            clip,
            (14, 128 + clip),
        )
        np.testing.assert_allclose(trial.signal[:, 0], mark(person, 1, clip) + rows, rtol=1e-12)
        np.testing.assert_allclose(trial.baseline[:, 0], mark(person, 0, clip) + rows, rtol=1e-12)
        assert trial.label == ("high" if dreamer_scores(person)[row, clip] in (4, 5) else "low")


def test_refusals(tmp_path):
    path = write_dreamer(tmp_path, 1, seconds=1)
    with pytest.raises(DataError, match="valence, arousal, dominance, quadrant; got 'liking'"):
        load(path, "liking")
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(DataError, match=r"DREAMER\.mat is damaged, incomplete"):
        len(load(path))
    savemat(path, {"DREAMER": {"Data": 1}})
    with pytest.raises(DataError, match="not laid out as DREAMER is"):
        len(load(path))
