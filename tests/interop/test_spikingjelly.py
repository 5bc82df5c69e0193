"""A converted network does what the original does, or says that it cannot."""

import copy
import inspect
import os
import pickle
import subprocess
import sys
import warnings

import pytest
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients
from spikingjelly.activation_based import functional, layer, monitor, neuron, rnn, surrogate
from torch import nn

import spiking

pytestmark = pytest.mark.filterwarnings(
    "error:These are still", "error:A converted", "error:spiking is using"
)
NODES = {
    "if": lambda: neuron.IFNode(v_reset=None),
    "lif": lambda: neuron.LIFNode(3.0, v_threshold=0.4, v_reset=-0.1),
    "plif": lambda: neuron.ParametricLIFNode(v_threshold=0.5, detach_reset=True),
    "cuba": lambda: neuron.CUBALIFNode(0.6, 0.8, 1.5, -0.2),
    "izhikevich": lambda: neuron.IzhikevichNode(3.0, w_rest=0.1, a=0.1, b=0.2, v_threshold=0.7),
    "raf": lambda: neuron.RAFNode(v_threshold=0.5),
}
OLD = not hasattr(neuron, "RAFNode")
if OLD:
    del NODES["cuba"], NODES["raf"]
SURROGATES = [
    kind
    for kind in vars(surrogate).values()
    if inspect.isclass(kind) and kind in surrogate.SurrogateFunctionBase.__subclasses__()
    if not (OLD and kind.__name__ == "NonzeroSignLogAbs")  # Its own backward pass raises.
]
nodes = pytest.mark.parametrize("name", NODES)


def network(name, step_mode):
    theirs = nn.Sequential(layer.Linear(4, 9), NODES[name]())
    functional.set_step_mode(theirs, step_mode)
    return theirs


def assert_alike(ours, theirs, x, single=False):
    results = []
    for net in ours, theirs:
        functional.reset_net(net)
        torch.manual_seed(2)
        function = (lambda x, net=net: torch.stack([net(step) for step in x])) if single else net
        results.append(outputs_and_gradients(function, [x]))
    assert results[1][0][0].std() > 0
    assert_near(results[0][0], results[1][0])
    assert_near(results[0][1], results[1][1])


@nodes
@pytest.mark.parametrize("made_in", ["s", "m"])
def test_each_node_in_either_step_mode_whichever_it_was_converted_in(name, made_in):
    theirs, x = network(name, made_in), 3 * torch.randn(12, 3, 4)
    ours = spiking.from_spikingjelly(theirs)
    assert isinstance(ours[1], spiking.Neuron)
    for step_mode in made_in, "s", "m":
        for net in ours, theirs:
            functional.set_step_mode(net, step_mode)
            net[1].store_v_seq = step_mode != made_in
        assert_alike(ours, theirs, x, step_mode == "s")
        torch.testing.assert_close(*(dict(net[1].named_memories()) for net in (ours, theirs)))
        if step_mode != made_in and not (OLD and step_mode == "s"):
            assert_near([ours[1].v_seq], [theirs[1].v_seq])


@pytest.mark.parametrize("kind", SURROGATES, ids=lambda kind: kind.__name__)
def test_every_surrogate(kind):
    function = kind(4) if kind.__name__ == "MultiLevelSpikeCount" else kind()
    theirs = neuron.LIFNode(surrogate_function=function, step_mode="m")
    ours, x = spiking.from_spikingjelly(theirs), 3 * torch.randn(7, 2, 9)
    assert type(ours) is spiking.LIF
    if kind.__name__ == "PoissonPass":  # Its excess is a chance.
        ours.v_threshold = theirs.v_threshold = 0.0
        x = torch.rand(7, 2, 9)
    with warnings.catch_warnings():
        if kind.__name__ in ("PoissonPass", "FakeNumericalGradient"):
            warnings.filterwarnings("ignore", "spiking is using its slow")
        assert_alike(ours, theirs, x)


CHANGES = {
    "threshold": lambda node: setattr(node, "v_threshold", 0.2),
    "tau": lambda node: setattr(node, "tau", 7.0),
    "reset": lambda node: setattr(node, "v_reset", 0.2),
    "soft reset": lambda node: setattr(node, "v_reset", None),
    "rest": lambda node: node.set_reset_value("v", 0.3),
    "alpha": lambda node: setattr(node.surrogate_function, "alpha", 1.0),
    "smooth": lambda node: node.surrogate_function.set_spiking_mode(False),
    "surrogate": lambda node: setattr(node, "surrogate_function", surrogate.ATan()),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_what_is_set_on_a_node_before_or_after_converting_counts(change):
    theirs, x = copy.deepcopy(network("lif", "m")), 3 * torch.randn(12, 3, 4)
    early = spiking.from_spikingjelly(theirs)
    early(x)
    change(early[1])
    change(theirs[1])
    assert_alike(early, theirs, x)
    assert_alike(spiking.from_spikingjelly(theirs), theirs, x)


def test_attributes_of_ones_own_come_along():
    theirs = neuron.LIFNode()
    theirs.label, theirs.gain = "first", nn.Parameter(torch.ones(2))
    ours = spiking.from_spikingjelly(theirs)
    assert (ours.label, list(ours.state_dict())) == ("first", ["gain"])


@nodes
def test_a_membrane_set_by_hand_and_truncated_backpropagation(name):
    theirs, x = network(name, "m"), 3 * torch.randn(12, 3, 4)
    ours, results = spiking.from_spikingjelly(theirs), []
    for net in ours, theirs:
        net[1].v = torch.full((3, 9), 0.3)
        with spiking.stateful(net):
            for chunk in x.split(5):
                net(chunk).sum().backward()
                functional.detach_net(net)
        results.append([net[1].v, *(each.grad for each in net.parameters())])
    assert_near(*results)


def test_a_plain_multi_step_node_starts_from_rest_and_says_so_unless_it_was_reset():
    ours, x = spiking.from_spikingjelly(network("lif", "m")), 3 * torch.randn(5, 3, 4)
    first = ours(x)
    with pytest.warns(UserWarning, match="starts this call from rest"):
        assert ours(x).equal(first)


def test_other_nodes_and_shared_ones_carry_on_as_the_originals_do():
    shared = neuron.IFNode(step_mode="m")
    theirs = nn.Sequential(
        *network("izhikevich" if OLD else "cuba", "m"), shared, layer.Linear(9, 9), shared
    )
    ours, x = spiking.from_spikingjelly(theirs), 3 * torch.randn(2, 7, 3, 4)
    assert ours[2] is ours[4]
    assert_equal([ours(each) for each in x], [theirs(each) for each in x])
    assert_near([ours[2].v], [theirs[2].v])


@pytest.mark.skipif(OLD, reason="it has no such nodes")
@pytest.mark.parametrize("decode", ["max-mem", "max-abs-mem", "mean-mem", "last_mem", None])
def test_read_outs(decode):
    for theirs in neuron.NonSpikingIFNode(decode), neuron.NonSpikingLIFNode(3.0, decode):
        ours, x = spiking.from_spikingjelly(theirs), torch.randn(6, 2, 5)
        assert isinstance(ours, spiking.Neuron)
        with spiking.record(ours, membranes=True):
            found, expected = (outputs_and_gradients(f, [x]) for f in (ours, theirs))
        assert_near(found[0] + found[1], expected[0] + expected[1])
        assert_near([ours.v], [theirs.v.detach()])


def test_checkpoints_load_and_a_used_network_copies():
    trained, x = network("plif", "s"), 3 * torch.randn(12, 3, 4)
    trained[1].w.data.fill_(-1.5)
    ours = spiking.from_spikingjelly(network("plif", "s"))
    ours.load_state_dict(trained.state_dict())
    assert_alike(ours, trained, x, single=True)
    assert ours[1].w is ours[1].leak_logit
    for twin in copy.deepcopy(ours), pickle.loads(pickle.dumps(ours)):
        assert twin[1].v.equal(ours[1].v)
        assert_alike(twin, trained, x, single=True)


def test_single_steps_are_recorded_and_monitored():
    ours, x = spiking.from_spikingjelly(network("lif", "s")), 3 * torch.randn(3, 4)
    watched = monitor.AttributeMonitor("v", False, ours, spiking.LIF)
    with spiking.record(ours, spikes=True, membranes=True) as recording:
        assert ours(x)[None].bool().equal(recording.spikes["1"][0])
    assert watched.records[0][None].equal(recording.membranes["1"][0])


@pytest.mark.parametrize("step_mode", ["s", "m"])
def test_under_torch_compile(step_mode):
    theirs = network("lif", step_mode)
    ours = torch.compile(spiking.from_spikingjelly(theirs), fullgraph=True, backend="aot_eager")
    assert_alike(ours, theirs, 3 * torch.randn(3, 2, 4), step_mode == "s")


def test_what_stays_is_named():
    class Own(neuron.LIFNode):
        pass

    kept = {"no such neuron": Own(), "hooks": neuron.IFNode(), "method forward": neuron.IFNode()}
    kept |= {"requires a gradient": neuron.IFNode(), "spiking has no": neuron.QIFNode()}
    kept["hooks"].register_full_backward_hook(print)
    kept["method forward"].forward = abs
    kept["requires a gradient"].v_threshold = nn.Parameter(torch.ones(()))
    with pytest.warns(UserWarning, match="still SpikingJelly's") as caught:
        ours = spiking.from_spikingjelly(nn.Sequential(*kept.values()))
    lines = str(caught[0].message).splitlines()[1:]
    for place, (line, (words, node)) in enumerate(zip(lines, kept.items(), strict=True)):
        assert f"model.{place} " in line
        assert words in line
        assert type(ours[place]) is type(node)


def test_subclasses_and_spiking_rnns_are_named_too():
    base = getattr(neuron, "SimpleLIFNode", neuron.LIFNode)
    theirs = nn.Sequential(type("Own", (base,), {})(2.0, True), rnn.SpikingLSTM(4, 4, 1))
    with pytest.warns(UserWarning, match=r"(?s)spiking\.compile.*0 \(Own\).*1 \(SpikingLSTM\)"):
        spiking.from_spikingjelly(theirs)


def test_a_node_is_replaced_wherever_the_model_holds_it():
    theirs = network("lif", "m")
    theirs.listed, theirs.nested = [*theirs], {"a": (theirs[1],)}
    ours = spiking.from_spikingjelly(theirs)
    assert (ours.listed, ours.nested) == ([*ours], {"a": (ours[1],)})
    assert ours[0].weight is not theirs[0].weight
    theirs.shortcut = lambda x: theirs[1](x)
    with pytest.raises(ValueError, match="shortcut is a function that holds the model's layers"):
        spiking.from_spikingjelly(theirs)


def test_a_monitor_that_would_miss_a_node_gets_a_warning():
    ours = pickle.loads(pickle.dumps(spiking.from_spikingjelly(network("lif", "m"))))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        monitor.OutputMonitor(ours, nn.Linear)
    with pytest.warns(UserWarning, match="do not see converted nodes"):
        monitor.OutputMonitor(ours, neuron.LIFNode)


@nodes
def test_eval_mode_with_a_smooth_surrogate(name):
    theirs, x = network(name, "m").eval(), 3 * torch.randn(12, 3, 4)
    theirs[1].surrogate_function = surrogate.Sigmoid(spiking=False)
    assert_near([spiking.from_spikingjelly(theirs)(x)], [theirs(x)])


@pytest.mark.torchscript
def test_the_release_that_most_published_code_uses(pytestconfig):
    """Runs this file again, on the copy that `make test` installs."""
    folder = pytestconfig.rootpath / ".venv" / "old-spikingjelly"
    if OLD or not folder.exists():
        pytest.skip("it needs `make test`")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "--show-capture=no",
        "-p",
        "no:cacheprovider",
        __file__,
    ]
    outcome = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(folder)}, capture_output=True, text=True
    )
    assert outcome.returncode == 0, outcome.stdout
