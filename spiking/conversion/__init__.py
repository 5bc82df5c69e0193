"""Turns a trained CNN into a network of integrate-and-fire neurons.

After Yan et al., "EEG classification with spiking neural network: Smaller, better, more energy
efficient".
"""

from spiking.conversion._clamp import ClampQuantize
from spiking.conversion._convert import convert
from spiking.conversion._fold import fold_batch_norm
from spiking.conversion._network import ConvertedNetwork, Simulation

__all__ = ["ClampQuantize", "ConvertedNetwork", "Simulation", "convert", "fold_batch_norm"]
