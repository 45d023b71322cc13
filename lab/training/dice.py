"""Random numbers from torch's global generator, which torchvision's transforms use too."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch

Item = TypeVar("Item")


@contextmanager
def seeded(*seeds: int) -> Iterator[None]:
    """Draws inside depend on `seeds` alone, and leave the generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(np.random.SeedSequence(seeds).generate_state(1)[0]))
        yield


def uniform(low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def normal(deviation: float) -> float:
    return deviation * float(torch.randn(()))


def chance(probability: float) -> bool:
    return uniform() < probability


def one_of(items: Sequence[Item], odds: Sequence[float] | None = None) -> Item:
    weights = torch.ones(len(items)) if odds is None else torch.tensor(odds, dtype=torch.float32)
    return items[int(torch.multinomial(weights, 1))]
