"""The models that `--model` can name."""

from spiking.models.cnn_rnn import CNNRNNRecipe
from spiking.models.eescn import EESCNRecipe
from spiking.models.linear import LinearRecipe
from spiking.models.recipe import Recipe

RECIPES: dict[str, type[Recipe]] = {
    "eescn": EESCNRecipe,
    "cnn-rnn": CNNRNNRecipe,
    "linear": LinearRecipe,
}
