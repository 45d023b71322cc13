"""Each part runs in a process of its own, and each line is saved at once, so that a crash loses nothing."""

import argparse
import platform
import re
import sys
import threading
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen

import torch

from lab.gpu_check.timings import HEADING, TIMINGS

ROOT = Path(__file__).parents[2]
COMPARISON_SECONDS = 240
TIMING_SECONDS = 150  # for each

_OUTCOME = re.compile(r"(?P<test>\S+::.*?) (?P<outcome>PASSED|FAILED|ERROR|SKIPPED)")

Say = Callable[[str], None]


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare a GPU with the CPU, time it, and write one report.")
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N or mps; cpu rehearses it, at small sizes")
    parser.add_argument("-o", dest="report", type=Path, required=True, metavar="FILE")
    given = parser.parse_args()
    if given.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA GPU; to rehearse without one, give DEVICE=cpu")

    given.report.parent.mkdir(parents=True, exist_ok=True)
    with given.report.open("w", encoding="utf-8") as report:

        def say(line: str) -> None:
            print(line, flush=True)
            print(line, file=report, flush=True)

        say(f"# {_name_of(given.device)}\n\nPython {platform.python_version()}, torch {torch.__version__}")
        agrees = _compare(given.device, say)
        say(f"\n## Times\n\n{HEADING}")
        are_timed = [_time(name, given.device, say) for name in TIMINGS]
        has_passed = agrees and all(are_timed)
        say("\nAll parts ran, and agree with the CPU." if has_passed else "\nSome parts FAILED.")
    return 0 if has_passed else 1


def _name_of(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    return "A rehearsal on the CPU, at small sizes" if device == "cpu" else device


def _compare(device: str, say: Say) -> bool:
    say("\n## Beside the CPU\n\n```")
    if find_spec("pytest") is None:
        say("Not run: it needs pytest.\n```")
        return False
    run = _Run(["pytest", "-m", "cuda", f"--gpu={device}", "-v", "--tb=short", "--no-header"], COMPARISON_SECONDS)
    for line in run.lines():
        found = _OUTCOME.match(line)
        say(f"{found['outcome']:7} {found['test'].partition('::')[2]}" if found else line)
    say(f"{run.failure}\n```".lstrip())
    return not run.failure


def _time(name: str, device: str, say: Say) -> bool:
    run = _Run(["lab.gpu_check.timings", name, device], TIMING_SECONDS)
    last_remark = ""
    for line in run.lines():
        if line.startswith("|"):
            say(line)
        else:
            last_remark = line
    if run.failure:
        say(f"| {name} | | | FAILED. {run.failure} {last_remark} |")
    return not run.failure


class _Run:
    """Of a module, in another process."""

    def __init__(self, arguments: list[str], most_seconds: float) -> None:
        self._command = [sys.executable, "-u", "-m", *arguments]
        self._most_seconds = most_seconds
        self.failure = ""

    def lines(self) -> Iterator[str]:
        with Popen(self._command, cwd=ROOT, stdout=PIPE, stderr=STDOUT, text=True) as run:
            timer = threading.Timer(self._most_seconds, self._stop, [run])
            timer.daemon = True
            timer.start()
            assert run.stdout is not None
            yield from (line.rstrip() for line in run.stdout)
            timer.cancel()
        if run.returncode and not self.failure:
            self.failure = f"It ended with status {run.returncode}."

    def _stop(self, run: Popen) -> None:
        self.failure = f"It was stopped after {self._most_seconds} seconds."
        run.kill()


if __name__ == "__main__":
    sys.exit(main())
