"""Sharing work among the processes that `torchrun` starts. One process is the case of one rank."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from pnp.tasks.distributed import collective

# A rank that dies closes its sockets, which fails the others at once. So this only bounds the
# wait for a slow one.
_PATIENCE = timedelta(hours=24)


@dataclass
class Ranks:
    rank: int = 0
    count: int = 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on the first rank; nothing on the others."""
        if self.count == 1:
            return [value]
        values = None
        if self.is_first:
            values = [None] * self.count
        with collective():
            dist.gather_object(value, values)
        return values or []

    def map(self, work: Callable[[int], Any], total: int, *, together: bool) -> Iterator[Any]:
        """`work(0)` to `work(total - 1)`, in order on the first rank.

        The ranks take one each, a round at a time. With `together`, all work on every one.
        """
        if together:
            yield from map(work, range(total))
            return
        for start in range(0, total, self.count):
            value = None
            if start + self.rank < total:
                value = work(start + self.rank)
            yield from self.gather(value)[: total - start]


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the other processes, if there are any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    backend = "gloo"
    if torch.cuda.is_available():
        backend = "cpu:gloo,cuda:nccl"
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    with collective():
        dist.init_process_group(backend, timeout=_PATIENCE)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
