"""Write resnet.npz, PyTorch's results on the seeded inputs, computed in double precision.

From the repository's root, with torch installed: python -m tests.networks.reference.make_resnet
"""

from pathlib import Path

import numpy as np
import torch

from experiments.peers.torch_resnet import ResNet18
from tests.networks.reference import resnet_inputs


def network(weights):
    model = ResNet18(weights["conv1.weight"].shape[1]).double()
    model.load_state_dict({name: torch.from_numpy(values) for name, values in weights.items()})
    return model


def main():
    weights = resnet_inputs.weights()
    colour = network(weights).eval()
    grey = network(weights | {"conv1.weight": weights["conv1.weight"].mean(axis=1, keepdims=True)}).train()
    features = grey(torch.from_numpy(resnet_inputs.grey_images()).double())
    features.square().sum().backward()
    results = {
        "eval": colour(torch.from_numpy(resnet_inputs.colour_images()).double()),
        "train": features,
        "mean": grey.layer4[1].bn2.running_mean,
        "var": grey.layer4[1].bn2.running_var,
        "gradient": grey.conv1.weight.grad,
    }
    arrays = {name: values.detach().float().numpy() for name, values in results.items()}
    np.savez(Path(__file__).with_name("resnet.npz"), version=1, **arrays)


if __name__ == "__main__":
    main()
