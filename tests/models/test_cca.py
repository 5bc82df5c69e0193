import numpy as np
import pytest
import torch
from recording import noise, write_manifest, write_recording
from running import invoke, train
from scipy import linalg, signal

from spiking.experiments.settings import make_recipe
from spiking.models.common.recipe import Inputs

TIME = np.arange(256) / 128


def network(*assignments):
    return make_recipe("cca", assignments).network(2, Inputs([*"abcd"], ["signal"], None), "auto")


def test_the_correlations_are_the_cosines_of_scipys_angles():
    x = noise(0, seconds=2) + 5 * np.sin(2 * np.pi * 13 * TIME)
    own = network("frequencies=13,17", "harmonics=2", "filters=2", "components=2")
    for band, start in enumerate((11, 24)):
        sections = signal.butter(4, start, "highpass", fs=128, output="sos")
        filtered = signal.detrend(signal.sosfiltfilt(sections, x, padlen=128), type="constant")
        for place, hertz in enumerate((13, 17)):
            waves = [f(2 * np.pi * n * hertz * TIME) for n in (1, 2) for f in (np.sin, np.cos)]
            angles = linalg.subspace_angles(filtered.T, np.transpose(waves))[::-1]
            assert own.correlations(x[None])[0, band, place] == pytest.approx(np.cos(angles[:2]))


def test_a_flat_or_copied_electrode_adds_nothing():
    x, own = noise(0, 2, seconds=2), network("frequencies=13,17")
    wider = np.vstack([x, 0 * x[:1], x.sum(axis=0)])
    assert own.correlations(wider[None]) == pytest.approx(own.correlations(x[None]))
    assert own.eval()(torch.zeros(1, 4, 256)).isfinite().all()


@pytest.mark.usefixtures("no_pictures")
def test_it_tells_lights_from_each_other_and_from_rest(tmp_path):
    rows, time = [], np.arange(128 * 20) / 128
    for person in range(3):
        for hertz in 0, 9, 12:
            wave = np.outer(np.roll([4, -3, 1, 0], person), np.sin(2 * np.pi * hertz * time))
            write_recording(
                tmp_path / f"{person}-{hertz}.fif", noise([person, hertz], 4, 20) + wave
            )
            rows.append(f"{person}-{hertz}.fif,{person},{hertz}")
    manifest, flags = write_manifest(tmp_path, *rows), ("--model=cca", "--set=seconds=2")
    assert train(manifest, tmp_path, *flags, "--set=frequencies=9,12")["accuracy"] > 0.9
    for wrong in [], ["--set=frequencies=9,70"], ["--set=frequencies=fast"]:
        outcome = invoke("train", manifest, *flags, *wrong)
        assert (outcome.exit_code, "those of the lights" in outcome.stderr) == (2, True)
