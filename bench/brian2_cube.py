"""The reservoir as Brian2's standalone C++: python brian2_cube.py CUBE.npz FOLDER

It runs in an environment of its own, so it imports nothing of spiking's. Numbers are in the
kernels' whole units. It stores each mode's counts, weights and seconds in FOLDER.
"""

import sys
from pathlib import Path

import brian2 as b2
import numpy as np

ROUNDS = 5
STATE = """
v : 1
charged : 1
last : 1
before : 1
fired : integer
column : integer (constant)
"""
LEAK = """
charged = v * int(t_in_timesteps - last > deaf)
v = clip(charged - leak, 0, inf)
"""
RESET = "v = 0; before = clip(last, 0, inf); last = t_in_timesteps; fired += 1"
STDP = """
lag = t_in_timesteps - last_{partner}
paired = int(lag > 0 and last_{partner} >= before_{own})
w = clip(w {sign} paired * floor(rate / clip(lag, 1, inf) + 0.5), -largest, largest)
"""


def simulate(cube, learning, folder):
    b2.set_device("cpp_standalone", build_on_run=False)
    steps, inputs = cube["x"].shape
    names = {name: float(cube[name]) for name in ("limit", "leak", "deaf", "rate", "largest")}
    names["given"] = b2.TimedArray(np.pad(cube["x"], [(0, 0), (0, 1)]), b2.defaultclock.dt)
    fires = f"charged >= limit or (column < {inputs} and given(t, column) > 0)"
    neurons = b2.NeuronGroup(int(cube["neurons"]), STATE, threshold=fires, reset=RESET)
    neurons.run_regularly(LEAK)
    columns = np.full(len(neurons), inputs)
    columns[cube["input_neurons"]] = np.arange(inputs)
    neurons.column, neurons.last = columns, -1e6
    rules = {"on_pre": "v_post += w"}
    if learning:
        rules["on_pre"] = STDP.format(own="pre", partner="post", sign="-") + rules["on_pre"]
        rules["on_post"] = STDP.format(own="post", partner="pre", sign="+")
    synapses = b2.Synapses(neurons, neurons, "w : 1", **rules)
    synapses.connect(i=cube["sources"], j=cube["targets"])
    synapses.w = cube["weights"]
    network = b2.Network(neurons, synapses)
    network.schedule = ["start", "groups", "thresholds", "resets", "synapses", "end"]
    network.run(steps * b2.defaultclock.dt, namespace=names)
    b2.device.build(str(folder), run=False)
    seconds = []
    for _ in range(ROUNDS):
        b2.device.run()
        seconds.append(b2.device._last_run_time)  # The time loop alone.
    outcome = {"counts": neurons.fired[:], "weights": synapses.w[:], "seconds": seconds}
    np.savez(folder / "outcome.npz", version=b2.__version__, **outcome)
    b2.device.reinit()


if __name__ == "__main__":
    for mode in ("frozen", "learning"):
        simulate(np.load(sys.argv[1]), mode == "learning", Path(sys.argv[2], mode))
