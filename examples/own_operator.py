"""Undo a measurement of your own: glass that adds a ghost, over a sensor with gaps."""

import torch
from common import sample, show

import pnp

torch.manual_seed(0)
scene = torch.tensor(sample("camera")[24:152, 64:192])
working = torch.rand(scene.shape) < 0.6


def forward(image: torch.Tensor) -> torch.Tensor:
    return working * (0.6 * image + 0.4 * image.roll(9, -1))


def adjoint(frame: torch.Tensor) -> torch.Tensor:
    seen = working * frame
    return 0.6 * seen + 0.4 * seen.roll(-9, -1)


frame = forward(scene) + 0.01 * working * torch.randn(scene.shape)

restored = pnp.reconstruct((forward, adjoint), frame).image.numpy()

truth = scene.numpy()
show({"measured": frame.numpy(), "reconstruct": restored}, truth)
