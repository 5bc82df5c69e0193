"""The built-in steps, as generate.py wrote them. Do not edit."""

from spiking.kernels.ir.analysis import Traits

TRAITS = {
    "lif": Traits(
        states=1,
        coefficients=2,
        numbers=2,
        saved=(1, 1),
        held=(1, 1),
        replays=(True, True),
        learned=(True, True),
        spikes=True,
        linear=False,
    ),
    "soma": Traits(
        states=1,
        coefficients=2,
        numbers=2,
        saved=(1, 1),
        held=(1, 1),
        replays=(True, True),
        learned=(True, True),
        spikes=True,
        linear=False,
    ),
    "iir": Traits(
        states=2,
        coefficients=3,
        numbers=1,
        saved=(0, 2),
        held=(0, 2),
        replays=(False, True),
        learned=(True, True, True),
        spikes=False,
        linear=True,
    ),
    "norm_lif": Traits(
        states=1,
        coefficients=6,
        numbers=2,
        saved=(1, 1),
        held=(1, 1),
        replays=(True, True),
        learned=(True, True, True, True, False, False),
        spikes=True,
        linear=False,
    ),
}
