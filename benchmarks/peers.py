"""The shapes workload in PyTorch. speed.py runs this, in the environment that --peers names."""

import itertools
import sys

import numpy as np
import torch
from torch import nn
from turns import Steps, obey, peak_gigabytes, warmed_up

WIDTHS, OUTPUTS, BATCH, GRID = (6, 16, 32, 64, 128, 256), 55, 32, (80, 160)


def disco() -> tuple[nn.Module, tuple[int, ...]]:
    """Three basis functions, at the default cutoff."""
    from torch_harmonics import DiscreteContinuousConvS2

    layers: list[nn.Module] = []
    for level, (channels, filters) in enumerate(itertools.pairwise(WIDTHS)):
        grid = GRID[0] >> level, GRID[1] >> level
        layers.append(DiscreteContinuousConvS2(channels, filters, grid, grid, (2, 3), bias=False))
        layers += [nn.BatchNorm2d(filters), nn.ReLU(), nn.MaxPool2d(2)]
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(WIDTHS[-1], OUTPUTS)
    return nn.Sequential(*layers, *head), (BATCH, WIDTHS[0], *GRID)


class ChebBlock(nn.Module):
    def __init__(self, edges: np.ndarray, channels: int, filters: int) -> None:
        from torch_geometric.nn import ChebConv

        super().__init__()
        self.register_buffer("edges", torch.from_numpy(edges).long())
        self.convolution = ChebConv(channels, filters, K=4, bias=False)
        self.norm = nn.BatchNorm1d(filters)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y = self.convolution(x, self.edges)
        return self.norm(y.flatten(0, 1)).relu().view(len(x), -1, 4, y.shape[2]).amax(2)


def pyg() -> tuple[nn.Module, tuple[int, ...]]:
    """On our edges, which speed.py has left in a file."""
    levels = list(np.load(sys.argv[3]).values())
    blocks = map(ChebBlock, levels, WIDTHS, WIDTHS[1:])
    head = nn.AdaptiveAvgPool2d((1, None)), nn.Flatten(), nn.Linear(WIDTHS[-1], OUTPUTS)
    return nn.Sequential(*blocks, *head), (BATCH, levels[0].max() + 1, WIDTHS[0])


def torch_steps(style: str, device: str) -> Steps:
    model, shape = {"disco": disco, "pyg": pyg}[style]()
    maps, targets = (torch.randn(size, device=device) for size in (shape, (BATCH, OUTPUTS)))
    optimizer = torch.optim.Adam(model.to(device).parameters())

    def train() -> float:
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model.train()(maps), targets)
        loss.backward()
        optimizer.step()
        return loss.item()

    return {"train": train, "infer": torch.no_grad()(lambda: model.eval()(maps).cpu())}


def prepare() -> tuple[Steps, dict[str, float]]:
    style, on_gpu = sys.argv[1], sys.argv[2] == "gpu"
    steps, first = warmed_up(lambda: torch_steps(style, "cuda" if on_gpu else "cpu"))
    peak = torch.cuda.max_memory_allocated() / 1e9 if on_gpu else peak_gigabytes()
    return steps, {"first": first, "peak": peak}


if __name__ == "__main__":
    __import__({"disco": "torch_harmonics", "pyg": "torch_geometric"}[sys.argv[1]])
    obey(prepare)
