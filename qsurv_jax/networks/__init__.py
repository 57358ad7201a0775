"""Flax modules: a backbone embeds each subject once, and a head turns the embedding into outputs."""

from qsurv_jax.networks.heads import (
    ConcatHead,
    FiLMHead,
    LinearHead,
    LoRAHead,
    Time2Vec,
    TimeNetwork,
    log_link,
)
from qsurv_jax.networks.mlp import MLP
from qsurv_jax.networks.network import Network
from qsurv_jax.networks.pooling import AttentionPooling
from qsurv_jax.networks.pretrained import load_resnet18
from qsurv_jax.networks.resnet import ResNet18
from qsurv_jax.networks.resnet3d import ResNet3D

__all__ = [
    "MLP",
    "AttentionPooling",
    "ConcatHead",
    "FiLMHead",
    "LinearHead",
    "LoRAHead",
    "Network",
    "ResNet3D",
    "ResNet18",
    "Time2Vec",
    "TimeNetwork",
    "load_resnet18",
    "log_link",
]
