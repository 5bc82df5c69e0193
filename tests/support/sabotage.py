"""Makes a back end compute something slightly wrong, as a bad compiler might."""

from spiking.kernels import calls
from spiking.kernels.launchers import LAUNCHERS


def spoil_lif_gradients(monkeypatch, backend, dtype):
    launch = LAUNCHERS[backend].launch

    def spoiled(call, x):
        launch(call, x)
        if isinstance(call, calls.LifBackward) and x.dtype == dtype:
            call.grad_x.data.mul_(1.1)

    monkeypatch.setattr(LAUNCHERS[backend], "launch", spoiled)
