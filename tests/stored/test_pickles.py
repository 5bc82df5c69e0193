"""What users pickled or exported with earlier releases still opens, and gives what it gave."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import spiking

SAMPLES = Path(__file__).parent / "samples" / "format-1-pickles"
STEPS = SAMPLES.with_name("format-1-steps")  # Written by 279ba61.
NETWORKS = "layers eescn cnn-rnn fractal sfenet cq converted neucube"


@pytest.fixture
def stored():
    return torch.load(SAMPLES / "networks.pt", weights_only=False)


@pytest.mark.parametrize("name", NETWORKS.split())
def test_whole_networks_run_and_can_be_stored_again(stored, name):
    network, x, expected = stored[name]
    for each in network, pickle.loads(pickle.dumps(network)):
        torch.testing.assert_close(each(x), expected)
    assert repr(network)


@pytest.mark.parametrize("name", ["layers", "eescn", "fractal", "sfenet"])
def test_they_train(stored, name):
    network, x, _ = stored[name]
    network.train()(x).square().sum().backward()
    assert all(each.grad.isfinite().all() for each in network.parameters())


def test_a_list_of_todays_classes_admits_them():
    allowed = [torch.nn.Sequential, spiking.IIRSynapse, spiking.LIF, spiking.surrogate.Sigmoid]
    with torch.serialization.safe_globals(allowed):
        assert isinstance(torch.load(SAMPLES / "layers.pt")[1], spiking.LIF)


def test_a_fitted_classifier():
    classifier = pickle.loads((SAMPLES / "classifier.pkl").read_bytes())
    x = np.random.RandomState(0).normal(0, 10, (8, 2, 128)) * (1 + np.arange(8) % 2)[:, None, None]
    expected = [0.0407, 0.9161, 0.0452, 0.9393, 0.0852, 0.9275, 0.1167, 0.9294]
    np.testing.assert_allclose(classifier.predict_proba(x)[:, 1], expected, atol=1e-4)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote it")
def test_an_exported_program(stored):
    _, x, expected = stored["layers"]
    torch.testing.assert_close(torch.export.load(SAMPLES / "exported.pt2").module()(x), expected)


@pytest.fixture
def expected():
    return torch.load(STEPS / "expected.pt")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote them")
@pytest.mark.parametrize("name", ["neuron", "recurrent", "unrolled"])
def test_exported_steps_and_feedback_run_and_train_at_other_sizes(expected, name):
    module, case = torch.export.load(STEPS / f"{name}.pt2").module(), expected[name]
    y = module(x := case["x"].requires_grad_())
    torch.testing.assert_close(y, case["y"])
    leaves = {"x": x, **dict(module.named_parameters())}
    upstream = torch.linspace(-1, 1, y.numel()).view(y.shape)
    gradients = torch.autograd.grad(y, list(leaves.values()), upstream)
    found = dict(zip(leaves, gradients, strict=True))
    torch.testing.assert_close(found, case["gradients"], rtol=1e-4, atol=1e-4)


def test_pickled_neurons_of_ones_own_and_recurrent_layers(expected):
    layers = torch.load(STEPS / "layers.pt", weights_only=False)
    assert layers(expected["layers"]["x"]).equal(expected["layers"]["y"])
