"""Sharing work among the processes that `torchrun` starts. One process is the case of one rank."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist

from pnp.automatic.collectives import collective, from_first
from pnp.errors import InputError, SolverError
from pnp.networks.batching import in_batches

# A rank that dies closes its sockets, which fails the others at once. So this only bounds the
# wait for a slow one.
_PATIENCE = timedelta(hours=24)
_HIGHEST_PORT = 65535
_ADVICE = "start the ranks with torchrun, or unset RANK and WORLD_SIZE to run alone"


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

    def firsts(self, value: Any) -> Any:
        """The first rank's value, on every rank."""
        if self.count == 1:
            return value
        return from_first(value)

    def map(
        self, work: Callable[[int], Any], total: int, *, together: bool, run: int = 1, batch: int = 1
    ) -> Iterator[Any]:
        """`work(0)` to `work(total - 1)`, in order on the first rank.

        The ranks take a `run` of them each, a round at a time, and a `batch` of those in lockstep. With `together`,
        all work on every one.
        """
        if together:
            yield from map(work, range(total))
            return
        run = batch if self.count == 1 else min(max(run, batch), math.ceil(total / self.count))
        for start in range(0, total, run * self.count):
            first = start + run * self.rank
            own = range(first, min(first + run, total))
            values = [value for skip in range(0, len(own), batch) for value in in_batches(work, own[skip:][:batch])]
            yield from chain.from_iterable(self.gather(values))


@contextmanager
def joined(device: str | None) -> Iterator[Ranks]:
    """Join the other processes, if there are any. `device` is the one that the user named."""
    if not os.environ.get("RANK") or _number("WORLD_SIZE", default=1, least=1) == 1:
        yield Ranks()
        return
    meeting_place = _checked_meeting_place()
    backend = "gloo"
    if _takes_a_gpu_of_its_own(device) and dist.is_nccl_available():
        backend = "cpu:gloo,cuda:nccl"
    try:
        dist.init_process_group(backend, timeout=_PATIENCE)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise SolverError(f"The ranks could not meet at {meeting_place}: {cause}") from error
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


def _checked_meeting_place() -> str:
    """A cluster's scheduler, or an earlier job, may have set only some of the variables that torchrun does."""
    count = _number("WORLD_SIZE")
    _number("RANK", most=count - 1)
    missing = [name for name in ("MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]
    if missing:
        raise InputError(f"RANK and WORLD_SIZE ask for {count} processes, but {missing[0]} is not set; {_ADVICE}.")
    return f"{os.environ['MASTER_ADDR']}:{_number('MASTER_PORT', most=_HIGHEST_PORT)}"


def _takes_a_gpu_of_its_own(device: str | None) -> bool:
    """Deals out this machine's GPUs in turn, if any are wanted. NCCL refuses ranks that share one."""
    if device not in (None, "cuda") or not torch.cuda.is_available():  # "cuda:1" is the same for every rank
        return False
    gpus = torch.cuda.device_count()
    # Where the launcher does not say, all the ranks may be on this machine.
    torch.cuda.set_device(_number("LOCAL_RANK", default=_number("RANK")) % gpus)
    return _number("LOCAL_WORLD_SIZE", default=_number("WORLD_SIZE"), least=1) <= gpus


def _number(variable: str, default: int = 0, least: int = 0, most: float = math.inf) -> int:
    text = os.environ.get(variable, "").strip()
    if not text:
        return default
    if text.isdecimal() and least <= int(text) <= most:
        return int(text)
    allowed = f"{least} or more"
    if most < math.inf:
        allowed = f"from {least} to {most}"
    raise InputError(f"{variable} is {text!r}, and must be a whole number {allowed}; {_ADVICE}.")
