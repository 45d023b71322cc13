"""How much memory a cone-beam reconstruction takes, and how much there is. Amounts are in bytes."""

import math
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from pnp._devices import free_on_gpu, ranks_on_this_machine
from pnp.errors import InputError
from pnp.io.limits import size_text

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# By the controller: the file with a group's limit, and the entry in its statistics that says what it uses.
_LIMITS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}  # cgroups 2 and 1
_GIGABYTE = 2**30


def free_memory(device: torch.device) -> float:
    """What this process may still take. The ranks on one machine share its memory evenly."""
    if device.type == "cuda":
        return free_on_gpu(device)
    return min([psutil.virtual_memory().available, *_free_in_groups()]) / ranks_on_this_machine()


def refuse_unless_fits(needed: float, free: float, shape: tuple[int, ...], where: str = "memory") -> None:
    if needed > free:
        raise InputError(
            f"A volume of {size_text(shape)} from this scan needs {needed / _GIGABYTE:.3g} GB of {where}, and "
            f"{free / _GIGABYTE:.3g} GB are free; bin the projections (--bin 2 needs an eighth for the volume), "
            "or choose fewer slices."
        )


def _free_in_groups() -> Iterator[float]:
    """In the process's own group and in each above it: a container's limit is at the top, and Slurm's part way down."""
    if not _OWN_GROUPS.exists():
        return
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        for controller in _LIMITS.keys() & controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                yield _free_in(_GROUPS / controllers / group, *_LIMITS[controller])


def _free_in(group: Path, limit: str, used: str) -> float:
    try:
        statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int((group / limit).read_text()) - int(statistics[used])
    except (OSError, KeyError, ValueError):  # a container hides the group, or its limit is "max"
        return math.inf
