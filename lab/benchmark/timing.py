"""Median times and peak memory."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

RESTORE = [sys.executable, str(Path(__file__).parents[2] / "scripts" / "restore.py")]


class Timing(NamedTuple):
    seconds: float
    megabytes: float | None  # the most that the process held above its level at the start; on Linux only
    value: Any


def _memory(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def measure(work: Callable[[], Any], repeats: int = 7, warm: bool = True) -> Timing:
    start, times = None, []
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
        start = _memory("VmRSS")
    for _ in range(repeats + warm):
        began = time.perf_counter()
        value = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return Timing(statistics.median(times[warm:]), None if start is None else _memory("VmHWM") - start, value)


# A child's peak counts its parent's memory at the fork, so a small process stands in between.
_WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure_command(command: list[str | os.PathLike], repeats: int = 5, warm: bool = True) -> Timing:
    """Of a whole process, with its whole memory."""
    runs = [subprocess.check_output([sys.executable, "-c", _WATCHER, *command]).split() for _ in range(repeats + warm)]
    seconds, peaks = ([float(run[k]) for run in runs[warm:]] for k in (0, 1))
    return Timing(statistics.median(seconds), max(peaks) / (2**20 if sys.platform == "darwin" else 2**10), None)
