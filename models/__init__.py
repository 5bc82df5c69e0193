"""Networks for EEG. Each takes batch-first input and returns `[batch, n_classes]`."""

from spiking.models.cq import CQNet
from spiking.models.desnn import DeSNN
from spiking.models.eescn import EESCN
from spiking.models.fractal import FractalSNN
from spiking.models.neucube import NeuCube
from spiking.models.sfenet import SFENet

__all__ = ["EESCN", "CQNet", "DeSNN", "FractalSNN", "NeuCube", "SFENet"]
