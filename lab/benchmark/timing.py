"""Median times and peak memory. With `warm`, one more run comes first, and is not timed."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

RESTORE = [sys.executable, str(Path(__file__).parents[2] / "scripts" / "restore.py")]

# A child's peak counts its parent's memory at the fork, so a small process stands in between.
WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
# That peak is in bytes on macOS, and in kilobytes elsewhere.
PEAK_UNITS_PER_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10


class Timing(NamedTuple):
    seconds: float
    megabytes: float | None  # the most that the process held above its level at the start
    value: Any  # what the work returned


def measure(work: Callable[[], Any], repeats: int = 7, warm: bool = True) -> Timing:
    """Of a function in this process. Its memory is known only on Linux."""
    memory_before = _reset_peak_memory()
    times = []
    for _ in range(repeats + warm):
        wait_for_gpu()
        began = time.perf_counter()
        value = work()
        wait_for_gpu()
        times.append(time.perf_counter() - began)

    megabytes = None
    if memory_before is not None:
        megabytes = _megabytes("VmHWM") - memory_before
    return Timing(statistics.median(times[-repeats:]), megabytes, value)


def measure_in_turn(works: Sequence[Callable[[], Any]], repeats: int) -> list[Timing]:
    """Of functions whose ratio matters. They take turns, so that a change in the machine's load meets them all."""
    rounds = [[measure(work, repeats=1, warm=done == 0) for work in works] for done in range(repeats)]
    timings = []
    for runs in zip(*rounds, strict=True):
        timings.append(runs[0]._replace(seconds=statistics.median(run.seconds for run in runs)))
    return timings


def wait_for_gpu() -> None:
    """A call returns before the GPU has done its work. This waits for every stream of the current device."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


@contextmanager
def one_thread() -> Iterator[None]:
    """For torch, and so for the Numba loops."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _reset_peak_memory() -> float | None:
    """Gives the megabytes now held, or None where the system cannot tell."""
    try:
        Path("/proc/self/clear_refs").write_text("5")  # the kernel's code for resetting the peak
        return _megabytes("VmRSS")
    except OSError:
        return None


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    line = next(line for line in lines if line.startswith(field))
    return int(line.split()[1]) / 1024


def measure_command(command: Sequence[Any], repeats: int = 5, warm: bool = True) -> Timing:
    """Of a whole process, with its whole memory. The command's words are strings or paths."""
    times = []
    peaks = []
    for _ in range(repeats + warm):
        report = subprocess.check_output([sys.executable, "-c", WATCHER, *command])
        seconds, peak = report.split()
        times.append(float(seconds))
        peaks.append(float(peak) / PEAK_UNITS_PER_MEGABYTE)
    return Timing(statistics.median(times[-repeats:]), max(peaks[-repeats:]), None)
