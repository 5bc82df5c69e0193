"""The reservoir's spikes and STDP: worked out from the equations, and equal on every back end."""

import pytest
import torch
from backend_fixtures import INSTRUCTION_SETS, select
from comparing import assert_equal
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import DenseCube

from spiking import Reservoir
from spiking.kernels.backends import cpu, packing
from spiking.kernels.backends.cupy import cuda_source, cupy_launcher

pytestmark = pytest.mark.filterwarnings("ignore:The reservoir is")
KERNELS = [*INSTRUCTION_SETS, "cupy-emulated", pytest.param("cupy-gpu", marks=pytest.mark.gpu)]


def wired(links, backend, **constants):
    """Neurons 0 and 1 are the inputs."""
    cube = Reservoir([[0, 0, 0], [0.3, 0, 0]], (4, 1, 1), backend=backend, **constants)
    cube.sources, cube.targets = torch.tensor(list(links), dtype=torch.int32).T
    cube.weights = torch.tensor(list(links.values()))
    return cube


def at_steps(steps, *inputs):
    x = torch.zeros(steps, 1, len(inputs))
    for column, own in enumerate(inputs):
        x[own, 0, column] = 1
    return x


def steps_fired(activity):
    return [column.nonzero().flatten().tolist() for column in activity.raster[:, 0].T]


@pytest.mark.parametrize("name", ["reference", *KERNELS])
def test_a_trace_from_the_equations(request, name):
    links = {(0, 2): 0.3, (1, 3): 0.1, (2, 3): 0.46}
    cube = wired(links, select(request, name), leak=0.05, refractory=2, stdp_rate=0.1)
    x = at_steps(10, [0, 1, 2, 3, 4, 5], [1, 9])
    # Neuron 2 has 0.3 at step 1, and 0.25 + 0.3 at step 2, so it fires. It is deaf at steps 3 and
    # 4, and fires again at 6. Neuron 3 has 0.1 at step 2, and 0.05 + 0.46 at step 3.
    frozen = cube(x, raster=True)
    assert steps_fired(frozen)[2:] == [[2, 6], [3]]
    assert (frozen.counts.tolist(), frozen.first_steps.tolist()) == ([[6, 2, 2, 1]], [[0, 1, 2, 3]])

    assert steps_fired(cube.learn(x, raster=True))[2:] == [[2, 6], [3]]
    # A change is 0.1 x 0.1 over the steps between the spikes, and each spike counts once.
    expected = [
        0.3 - 0.01 / 1 + 0.01 / 1,  # Together at 2; the input at 3 follows 2; 6 follows its 5.
        0.1 + 0.01 / 2 - 0.01 / 6,  # 3 follows the input at 1; the input at 9 follows 3.
        0.46 + 0.01 / 1 - 0.01 / 3,  # 3 follows 2; 6 follows 3.
    ]
    torch.testing.assert_close(cube.weights, torch.tensor(expected), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["reference", *KERNELS])
def test_a_gain_counts_once_however_late_and_weights_stop_at_two(request, name):
    links = {(0, 2): 0.0, (0, 3): 1.999, (1, 2): 1.0}
    cube = wired(links, select(request, name), stdp_rate=1)
    cube.learn(at_steps(120, [0], [69, 99]))
    assert cube.weights[:2].tolist() == [pytest.approx(0.1 / 70, abs=1e-6), 2]


def test_rounds_share_the_rate_and_negative_input_is_no_spike():
    cube = wired({(0, 2): 0.6}, "cpu", stdp_rate=0.1)
    cube.learn(at_steps(5, [0], []), rounds=4)
    assert cube.weights.item() == pytest.approx(0.6 + 4 * 0.01 / 2, abs=1e-6)
    assert not cube(-at_steps(5, [0], [1])).counts.any()


def outcomes(cube, x, backend):
    start, cube.backend = cube.weights.clone(), backend
    runs = [cube(x, raster=True), cube.learn(x, raster=True)]
    learned, cube.weights = cube.weights, start
    return [learned, *(tensor for run in runs for tensor in vars(run).values())]


@pytest.mark.parametrize("name", KERNELS)
def test_the_kernels_give_the_references_spikes_and_weights(request, name):
    backend = select(request, name)

    @settings(max_examples=25 if backend == "cpu" else 4)
    @given(
        st.sampled_from([(5, 5, 3), (4, 4, 4), (9, 2, 1)]),
        st.sampled_from([(70, 2), (33, 1), (1, 3), (97, 1)]),
        st.sampled_from([0.3, 0.03, 0.9]),  # Rare input leaves long gaps between spikes.
        st.sampled_from([0.01, 10]),
        st.sampled_from([6, 0, 40]),
        st.integers(0, 99),
    )
    def check(sides, sizes, density, rate, refractory, seed):
        torch.manual_seed(seed)
        constants = {"v_threshold": 0.15, "stdp_rate": rate, "refractory": refractory}
        cube = Reservoir(torch.rand(5, 3), sides, long_distance=0.3, **constants)
        x = (torch.rand(*sizes, 5) < density).float()
        assert_equal(outcomes(cube, x, backend), outcomes(cube, x, "reference"))

    check()


def test_a_full_cube_agrees_with_the_benchmarks_dense_loop(set_threads):
    set_threads(2)
    cube, x = Reservoir(torch.rand(32, 3), backend="cpu"), torch.rand(80, 5, 32) < 0.2
    dense, start = DenseCube(cube), cube.weights.clone()
    assert cube(x).counts.float().equal(dense.run(x))
    assert cube.learn(x[:, :1]).counts.float().equal(dense.run(x[:, :1], learning=True))
    assert cube.weights.equal(dense.matrix[dense.links])
    assert (cube.weights != start).float().mean() > 0.5


@pytest.mark.parametrize("target", ["sm_75", "sm_120"])
def test_nvrtc_compiles_both_kernels(target, monkeypatch):
    pytest.importorskip("cupy")
    from nvrtc_compiler import compile_kernel

    launches, cube = [], wired({(0, 2): 1.0}, "cpu")
    monkeypatch.setattr(cpu, "launch", lambda *arguments: launches.append(arguments))
    for run in (cube, cube.learn):
        run(at_steps(3, [0], []))
        source, name, *_ = cupy_launcher.plan(*launches[-1][:2], None, None)
        code = compile_kernel(source, cuda_source.OPTIONS, name, target)
        assert (code["spilled"], code["argument_bytes"]) == (
            0,
            len(packing.pack(launches[-1][0])),
        )
