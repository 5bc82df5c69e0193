"""Every name and argument here is a promise: the lists may grow, but never shrink or change."""

import inspect
import subprocess
import sys

import pytest

import spiking
from spiking import (
    conversion,
    datasets,
    encoders,
    experiments,
    functional,
    models,
    plots,
    surrogate,
)

NAMES = {
    spiking: "ALIF Activity AdLIF ConvBlock CubaLIF Delay DelayedLinear EEGClassifier IF IIRSynapse"
    " Izhikevich LI LIF"
    " Neuron NormalisedLIF Recording Recurrent Reservoir ResonateAndFire Resonator Soma SpikeConv2d"
    " SpikeLinear TimeDistributed compile conversion datasets encoders experiments explain"
    " from_nir from_snntorch from_spikingjelly"
    " functional fuse kernel_source models plots record stateful surrogate to_nir",
    conversion: "ClampQuantize ConvertedNetwork Simulation convert fold_batch_norm",
    datasets: "DataError DataWarning Trial electrode_positions load",
    encoders: "BensSpiker Latency MovingWindow Rate StepForward TemporalContrast",
    experiments: "TrainedModel load_model load_results",
    functional: "iir_synapse integrate_and_fire lif scalar_attention soma",
    models: "CQNet DeSNN EESCN FractalSNN NeuCube SFENet",
    plots: "activation connections cube interaction raster spike_histogram traces",
    surrogate: "ATan FastSigmoid Gaussian Sigmoid Surrogate Triangle",
}
NEURON = "detach_reset=False, surrogate=Sigmoid(alpha=4.0)"
LAST = "batch_first=False, backend='auto'"
LEARNABLE = f"learnable=False, {LAST}"
DETACHED = f"detach_reset=True, surrogate=Sigmoid(alpha=4.0), {LEARNABLE}"
LAST_WITH_TRACE = "batch_first=False, return_membrane=False, backend='auto'"
SIGNATURES = {
    spiking.LIF: f"tau=2.0, v_threshold=1.0, v_reset=0.0, *, decay_input=True, {NEURON},"
    f" learn_tau=False, learn_threshold=False, {LAST}",
    spiking.IF: f"v_threshold=1.0, v_reset=0.0, *, {NEURON}, learn_threshold=False, {LAST}",
    spiking.IIRSynapse: f"tau_m=4.0, tau_s=1.0, *, learnable=False, {LAST}",
    spiking.NormalisedLIF: "channels, dropout=0.0, **neuron",
    spiking.Neuron: f"*, {LAST}",
    spiking.Neuron.unroll: "self, x, state=None, *, traces=()",
    spiking.kernel_source: "neuron, x, backend='cpu'",
    spiking.stateful: "model",
    functional.scalar_attention: "parts, *, scale=1.0, backend='auto'",
    spiking.fuse: "layers",
    spiking.compile: "model, *, strict=False, backend='auto'",
    spiking.explain: "model, /, *inputs, **keywords",
    spiking.ConvBlock: "conv, neuron",
    functional.lif: "x, v=None, *, tau=2.0, v_threshold=1.0, v_reset=0.0, decay_input=True,"
    f" {NEURON}, {LAST_WITH_TRACE}",
    functional.integrate_and_fire: "x, v=None, *, v_threshold=1.0, v_reset=0.0,"
    f" {NEURON}, {LAST_WITH_TRACE}",
    functional.iir_synapse: f"x, state=None, *, tau_m=4.0, tau_s=1.0, {LAST}",
    models.EESCN: "n_classes=2, *, width=1.0, conv_dropout=0.25, dense_dropout=0.5, backend='auto',"
    " n_bands=4",
    spiking.Soma: "tau_r=4.0, v_threshold=0.0, reset_size=0.5, *, detach_reset=False,"
    f" surrogate=Gaussian(sigma=0.4), learn_tau=False, {LAST}",
    conversion.ClampQuantize: "levels=0, *, round_up=False, nearest=False",
    conversion.convert: "cnn, steps=80, *, calibration=None, half_charged=False, backend='auto'",
    conversion.fold_batch_norm: "cnn",
    models.CQNet: "n_classes=2, rows=32, columns=32, *, widths=(16, 32, 32), hidden=128, levels=80,"
    " round_up=False, dropout=0.1, backend='auto', half_charged=False",
    models.FractalSNN: "n_electrodes, n_features, n_classes=2, *, depth=3, heads=4,"
    " attention='features', hidden=512, block='fractal', path=0, drop_path='inverted',"
    " path_dropout=0.15, tau_m=4.0, tau_s=1.0, tau_r=4.0, v_threshold=0.0, reset_size=0.5,"
    " learn_filters=False, backend='auto'",
    models.SFENet: "channels, n_frames, n_classes=2, *, n_bands=1, branches=('left', 'right', 'up',"
    " 'down', 'full'), interpolation='bicubic', vote='majority', hidden=512, dropout=0.5,"
    " spiking=False, backend='auto'",
    spiking.Reservoir: "inputs, neurons=10, *, radius=2.5, inhibitory=0.2, long_distance=0.01,"
    " v_threshold=0.5, leak=0.002, refractory=6, stdp_rate=0.01, backend='auto'",
    encoders.TemporalContrast: "threshold=None, *, factor=0.5",
    encoders.StepForward: "threshold=None, *, factor=0.5, backend='auto'",
    encoders.MovingWindow: "threshold=None, *, factor=0.5, window=5",
    encoders.BensSpiker: "threshold=0.95, *, taps=7, cutoff=0.05, backend='auto'",
    models.DeSNN: "n_classes=2, *, mod=0.8, drift=0.005, k=3, sigma=1.0",
    models.NeuCube: "encoder, reservoir, n_classes=2, *, desnn=None, rounds=1, stdp_samples=0,"
    " l2=100.0",
    spiking.from_spikingjelly: "model, *, backend='auto'",
    spiking.to_nir: "model, example, *, dt=0.0001, synapse='auto'",
    spiking.from_nir: "graph, *, dt=0.0001, backend='auto'",
    spiking.from_snntorch: "sequential, *, backend='auto'",
    spiking.Recurrent: "neuron, n, *, bias=False, self_connections=True, feedback_gradient=1.0,"
    " gradient_limit=None, delay=None",
    spiking.Delay: "delay, *, longest=None, learnable=False",
    spiking.DelayedLinear: "in_features, out_features, longest, bias=True",
    spiking.LI: f"tau=2.0, *, decay_input=True, {LEARNABLE}",
    spiking.CubaLIF: f"tau=4.0, tau_syn=2.0, v_threshold=1.0, v_reset=0.0, *, {NEURON},"
    f" {LEARNABLE}",
    spiking.ALIF: f"tau=20.0, tau_a=200.0, beta=0.2, v_threshold=1.0, *, {NEURON}, {LEARNABLE}",
    spiking.AdLIF: f"tau=5.0, tau_w=60.0, p=1.0, q=2.0, v_threshold=1.0, *, {DETACHED}",
    spiking.Izhikevich: f"a=0.02, b=0.2, c=-65.0, d=8.0, *, dt=0.5, {DETACHED}",
    spiking.ResonateAndFire: "omega=10.0, damping=1.0, v_threshold=1.0, *, gamma=0.9, dt=0.01,"
    f" surrogate=Sigmoid(alpha=4.0), {LEARNABLE}",
    spiking.Resonator: f"frequency=0.1, bandwidth=0.02, *, sfreq=1.0, {LEARNABLE}",
    encoders.Rate: "steps=None",
    encoders.Latency: "steps, *, threshold=0.0",
    spiking.EEGClassifier: "model='eescn', *, sfreq=None, channels=None, epochs=None, preset=None,"
    " settings=None, device='cpu', backend='auto', random_state=0",
    spiking.record: "model, *, spikes=False, membranes=False, gradients=False",
    experiments.TrainedModel.predict: "self, trials, *, calibration=None",
    experiments.TrainedModel.predict_chunks: "self, chunks, channels, sfreq, *, calibration=None,"
    " baseline=None",
    datasets.load: "path, target=None, *, threshold=None, features=None",
    experiments.load_model: "path, *, backend='auto', model=None",
    experiments.load_results: "run",
}


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_names(module):
    assert sorted(module.__all__) == NAMES[module].split()
    assert all(hasattr(module, name) for name in module.__all__)


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_signatures(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == f"({SIGNATURES[function]})"


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import spiking.command", {"torch", "numpy", "mne", "matplotlib"}),
        (
            "import spiking, torch; spiking.LIF()(torch.ones(1, requires_grad=True)).backward()",
            {"mne", "matplotlib", "pandas", "sklearn", "triton", "cupy", "dask", "torch._dynamo"},
        ),
    ],
    ids=["command", "layers"],
)
def test_imports_stay_light(program, unwanted, tmp_path):
    command = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert unwanted.isdisjoint(loaded.stdout.split())
