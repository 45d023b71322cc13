"""Sharing files and slices among the processes that `torchrun` starts. One process is the case of one rank."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from pnp.tasks.distributed import collective

# A rank that dies closes its sockets, which fails the others at once; this only bounds the wait for a slow one.
_PATIENCE = timedelta(hours=24)


@dataclass
class Ranks:
    rank: int = 0
    count: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on the first rank."""
        if self.count == 1:
            return [value]
        values = [None] * self.count if self.rank == 0 else None
        with collective():
            dist.gather_object(value, values)
        return values or []

    def map(self, work: Callable[[int], Any], indices: Sequence[int], together: bool) -> Iterator[Any]:
        """The results in order on the first rank, a round at a time. With `together`, all ranks work on every one."""
        if together:
            yield from map(work, indices)
            return
        for start in range(0, len(indices), self.count):
            turn = indices[start : start + self.count]
            yield from self.gather(work(turn[self.rank]) if self.rank < len(turn) else None)[: len(turn)]


@contextmanager
def joined() -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    with collective():
        dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo", timeout=_PATIENCE)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
