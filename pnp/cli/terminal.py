"""What goes to standard error during the work: progress, warnings and a line for each file."""

import sys
from pathlib import Path
from typing import Any, Self

from pnp.cli.report import details, summary
from pnp.jobs import Done, Failed, Listener, Outcome

_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class Terminal(Listener):
    """A context manager, so that the progress bar is cleared however the work ends."""

    def __init__(self, quiet: bool, verbose: bool = False) -> None:
        self._verbose = verbose
        self._quiet = quiet
        self._label = ""
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def started(self, name: str) -> None:
        self._label = Path(name).name

    def progressed(self, fraction: float) -> None:
        if self._quiet or not sys.stderr.isatty():
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=1.0, leave=False, bar_format=_BAR_FORMAT)
        self._bar.set_description_str(self._label, refresh=False)
        self._bar.update(fraction - self._bar.n)

    def warned(self, sentence: str) -> None:
        self._print(f"warning: {sentence}")

    def expects(self, time_left: str) -> None:
        self.note(
            f"This is expected to take about {time_left}. For a quick look, give --bin 4, a few --slices, or "
            "--solver fbp. If it is stopped, the same command goes on from the slices that are finished."
        )

    def finished(self, outcome: Outcome) -> None:
        if isinstance(outcome, Failed):
            self._print(f"error: {outcome.message}")
        elif isinstance(outcome, Done):
            self.note(summary(outcome.output, outcome.summary, outcome.seconds))
            self.detail(outcome.settings)

    def detail(self, settings: dict[str, Any]) -> None:
        if self._verbose:
            self.note(details(settings))

    def note(self, line: str) -> None:
        """Print what `--quiet` leaves out."""
        if not self._quiet:
            self._print(line)

    def _print(self, line: str) -> None:
        if self._bar is None:
            print(line, file=sys.stderr)
        else:
            self._bar.write(line, file=sys.stderr)  # above the bar, not through it
