"""How long a job will take, said once, as soon as its first steps show that it is long."""

import time
from collections.abc import Callable

_LONG = 60.0  # seconds; a shorter job is not worth a word
_LEAST_TIMED = 3.0  # seconds


class Forecast:
    """`say` is given the time that is left, in words."""

    def __init__(self, say: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> None:
        self._say = say
        self._clock = clock
        self._start: tuple[float, float] | None = None
        self._has_spoken = False

    def restart(self) -> None:
        """The progress so far tells nothing of the pace."""
        self._start = None

    def update(self, fraction: float) -> None:
        """The clock starts at the first progress, since what comes before is done only once."""
        now = self._clock()
        if self._start is None:
            self._start = (now, fraction)
        seconds = now - self._start[0]
        if self._has_spoken or seconds < _LEAST_TIMED:
            return
        left = seconds * (1 - fraction) / (fraction - self._start[1])
        if left > _LONG:
            self._has_spoken = True
            self._say(in_words(left))


def in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.0f} {unit}"
    return "a minute"
