import numpy as np
import pytest
import torch
from scipy import linalg

import spiking
from spiking.models.common.recipe import Inputs
from spiking.models.resonator import ResonatorRecipe
from spiking.models.resonator_network import FeatureNet
from spiking.models.rhythms import RhythmFilters, find_rhythms

TIME = torch.arange(384) / 128


def waves(hertz, direction):
    """One segment for each frequency, at a random phase."""
    phases = 2 * torch.pi * (torch.as_tensor(hertz)[:, None] * TIME + torch.rand(len(hertz), 1))
    return phases.sin()[..., None] * torch.as_tensor(direction)


def flickering(hertz=(6.67, 12.3), segments=64):
    labels = torch.arange(segments) % len(hertz)
    rhythms = waves(torch.tensor(hertz)[labels], [0.4, -0.4, 0.2, 0, 0])
    return torch.randn(segments, 384, 5) + rhythms, labels


def test_rhythms_are_found_between_whole_hertz_and_only_if_they_tell_the_class():
    x, labels = flickering()
    x += waves(torch.full((64,), 20.0), torch.ones(5))  # In every class.
    x *= 1 + labels[:, None, None]  # At every frequency.
    found = find_rhythms(zip(x.split(16), labels.split(16), strict=True), 6)
    np.testing.assert_allclose(found[:2].sort().values, [6.67, 12.3], atol=0.09)
    assert ((found - 20).abs() > 5).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("gain", "segments"), [(1, 64), (0, 64), (1, 2), (1, 1)])
def test_no_rhythm_is_found_in_noise_in_silence_or_in_too_few_segments(gain, segments):
    batch = gain * torch.randn(segments, 384, 5), torch.arange(segments) % 2
    assert len(find_rhythms([batch], 6)) == 0


def test_the_strongest_filter_is_scipys_generalised_eigenvector():
    mixing = torch.eye(5) + 0.2 * torch.randn(5, 5)
    x = flickering((17.0,))[0] @ mixing
    filters = RhythmFilters(5, 3, 2)
    mixed = filters(x, torch.tensor([17.0, 0]))
    at_rhythm, noise = np.fft.rfft(x, axis=1)[:, 3 * 17], np.diff(x, axis=1).reshape(-1, 5)
    expected = linalg.eigh((at_rhythm.T @ at_rhythm.conj()).real, noise.T @ noise)[1][:, -1]
    strongest = filters.weight[-2].numpy()
    assert abs(strongest @ expected) > 0.999 * linalg.norm(strongest) * linalg.norm(expected)
    amplitudes = abs(np.fft.rfft(mixed, axis=1)[:, 3 * 17]) / 192
    np.testing.assert_allclose(np.square(amplitudes).mean((0, 1)), [1, 0], atol=1e-4)


@pytest.mark.parametrize("spoil", [lambda x: x - x.mean(2, keepdim=True), lambda x: 0 * x])
def test_a_common_reference_or_silence_leaves_the_filters_finite(spoil):
    x = spoil(flickering()[0])
    assert RhythmFilters(5, 5, 1)(x, torch.tensor([12.3])).abs().max() < 100


def test_a_population_is_heard_in_the_last_third_and_pools_its_spikes():
    network = ResonatorRecipe(narrow=3).network(2, Inputs(list("abcde"), [], None, 384), "auto")
    (x, labels), seen = flickering(), []
    network.prepare([(x, labels)])
    network.rhythms.read_out.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    with spiking.record(network, spikes=True) as recording:
        network(x)
    spikes = recording.spikes["rhythms.neurons"][0]
    assert spikes.shape == (128, 64, 3, 6)
    levels = spikes.sum(0).float().square().mean(1).log1p()
    torch.testing.assert_close(seen[0], 2 * (levels - levels.mean(0)))
    first = int(network.rhythms.resonators.frequency[0] > 10)
    assert (levels[labels == first, 0] > levels[labels != first, 0].max()).all()
    assert not spikes[..., network.rhythms.found == 0].any()


@pytest.mark.parametrize("frames", [1, 2, 7])
def test_features_may_have_fewer_frames_than_a_segment_has_parts(frames):
    network = FeatureNet(4, 2, 8, 0.5, "auto")
    network(torch.randn(6, frames, 4))[:, 0].square().sum().backward()
    assert all(each.grad.isfinite().all() for each in network.parameters())
