"""The models that `--model` can name."""

from spiking.models.cca import CCARecipe
from spiking.models.cnn_rnn import CNNRNNRecipe
from spiking.models.common.recipe import Recipe
from spiking.models.cq import CQRecipe
from spiking.models.eegnet import EEGNetRecipe
from spiking.models.eescn import EESCNRecipe
from spiking.models.fractal import FractalRecipe
from spiking.models.linear import LinearRecipe
from spiking.models.neucube import NeuCubeRecipe
from spiking.models.own import OwnRecipe, is_own
from spiking.models.resonator import ResonatorRecipe
from spiking.models.sfenet import SFENetRecipe
from spiking.models.tangent import TangentRecipe

RECIPES: dict[str, type[Recipe]] = {
    "eescn": EESCNRecipe,
    "fractal": FractalRecipe,
    "cq": CQRecipe,
    "sfenet": SFENetRecipe,
    "neucube": NeuCubeRecipe,
    "cnn-rnn": CNNRNNRecipe,
    "linear": LinearRecipe,
    "resonator": ResonatorRecipe,
    "eegnet": EEGNetRecipe,
    "tangent": TangentRecipe,
    "cca": CCARecipe,
}


def recipe_of(model: str) -> type[Recipe] | None:
    return OwnRecipe if is_own(model) else RECIPES.get(model)
