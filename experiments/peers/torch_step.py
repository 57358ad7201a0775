"""A training step of ResNet-18 in PyTorch, under a linear head and the exponential likelihood."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray

from experiments.peers.exchange import Values
from experiments.peers.timing import Stopwatch, timed_in_torch
from experiments.peers.torch_resnet import ResNet18


def steps(
    images: NDArray[Any], time: NDArray[Any], event: NDArray[Any], repeats: int, threads: Sequence[int]
) -> Values:
    """The times and `losses` of some steps on one batch of (n, height, width, channels) images."""
    torch.manual_seed(0)
    x = torch.from_numpy(images.transpose(0, 3, 1, 2).copy())
    duration, died = torch.from_numpy(time), torch.from_numpy(event)
    net = torch.nn.Sequential(ResNet18(x.shape[1]), torch.nn.Linear(512, 1), torch.nn.Flatten(0))
    optimizer = torch.optim.AdamW(net.parameters(), 1e-4, weight_decay=1e-2)

    def step(_: int) -> float:
        optimizer.zero_grad()
        log_hazard = net(x)
        loss = (duration * log_hazard.exp() - died * log_hazard).mean()
        loss.backward()
        optimizer.step()
        return loss.item()

    watch = Stopwatch(step)
    return timed_in_torch(watch, repeats, threads) | {"losses": watch.results}
