"""Makes a back end compute something slightly wrong, as a bad compiler might."""

from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.codegen.calls import ScanBackward


def spoil_gradients(monkeypatch, backend, dtype, where=lambda call: True):
    launch = LAUNCHERS[backend].launch

    def spoiled(call, x, program=None):
        launch(call, x, program)
        if isinstance(call, ScanBackward) and x.dtype == dtype and where(call):
            call.grad_x[0].data.mul_(1.1)

    monkeypatch.setattr(LAUNCHERS[backend], "launch", spoiled)
