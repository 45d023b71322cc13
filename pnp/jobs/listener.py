"""How a front follows the work, and stops it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import TYPE_CHECKING, Any

from pnp._lockstep import stop_if_ended
from pnp.diagnostics import Diagnostic
from pnp.errors import Cancelled
from pnp.jobs.forecast import Forecast
from pnp.jobs.outcome import Outcome

if TYPE_CHECKING:
    from pnp.solvers.loop import Progress

# A task does not say how many runs it will make. Its progress is linear up to this share of one
# run over the whole slice, and then slows, so that there is always room for a further run.
_LINEAR_SHARE = 0.8

# Slices and files in lockstep each have their own context.
_part: ContextVar[tuple[float, float]] = ContextVar("part", default=(0.0, 1.0))  # its start and width, of the whole
_watch: ContextVar["Watch | None"] = ContextVar("watch", default=None)


class Listener:
    """Override what you want to hear. The calls come one at a time, from the threads that do the work."""

    def started(self, name: str) -> None:
        """Work on the input `name` begins."""

    def progressed(self, fraction: float) -> None:
        """The share of the whole request that is done. It rises from 0 to 1 and never falls."""

    def warned(self, sentence: str) -> None:
        """Each warning comes once. In a batch, it names its input."""

    def note(self, line: str) -> None:
        """A line on how the work goes."""

    def expects(self, time_left: str) -> None:
        """A scan will take long. `time_left` is in words, such as "3 hours"."""

    def finished(self, outcome: Outcome) -> None:
        """An input is done, skipped or failed."""


class Watch:
    """Turns the steps of solvers, slices and files into one fraction, and acts on a cancel."""

    def __init__(self, listener: Listener | None = None, cancel: Event | None = None) -> None:
        self.listener = listener or Listener()
        self.shows_progress = True
        self.forecast: Forecast | None = None
        self._cancel = cancel
        self._fraction = 0.0

    def tell(self, diagnostic: Diagnostic) -> None:
        self.listener.warned(diagnostic.text)

    def check(self) -> None:
        stop_if_ended()
        if self._cancel is not None and self._cancel.is_set():
            raise Cancelled("The work was cancelled.")

    @contextmanager
    def part(self, position: int, count: int) -> Iterator[None]:
        """Narrow the progress to one of `count` equal parts of the current part."""
        self.check()
        start, width = _part.get()
        token = _part.set((start + position * width / count, width / count))
        try:
            yield
        finally:
            _part.reset(token)
        self.advance((position + 1) / count)

    def advance(self, share: float) -> None:
        """Report that `share` of the current part is done."""
        start, width = _part.get()
        fraction = min(start + share * width, 1.0)
        if fraction > self._fraction and self.shows_progress:
            self._fraction = fraction
            self.listener.progressed(fraction)
            if self.forecast:
                self.forecast.update(fraction)

    @contextmanager
    def inside_networks(self) -> Iterator[None]:
        """Act on a cancel between a network's tiles too, where no solver is there to call back."""
        if self._cancel is None:
            yield
            return
        from torch.nn.modules.module import register_module_forward_pre_hook

        def check_in_worker(*_: Any) -> None:
            if _watch.get() is self:  # the hook is global, and other threads have other jobs
                self.check()

        token = _watch.set(self)
        try:
            with register_module_forward_pre_hook(check_in_worker):
                yield
        finally:
            _watch.reset(token)


class Steps:
    """A task's callback for one slice, whose result has `size` values.

    A run counts by the size of its image, so a tile counts for its part of the slice.
    """

    is_meter = True  # so a task need not bring each iterate into the user's units

    def __init__(self, watch: Watch, size: int) -> None:
        self._watch = watch
        self._size = max(size, 1)
        self._earlier_runs = 0.0
        self._this_run = 0.0
        self._iteration = 0

    def __call__(self, step: "Progress") -> None:
        if step.iteration == 0:  # a trial, of which there is no telling how many will follow
            self._watch.check()
            return
        if step.iteration <= self._iteration:  # a new run has begun
            self._earlier_runs += self._this_run
        self._iteration = step.iteration
        self._this_run = step.x.numel() / self._size
        work = self._earlier_runs + self._this_run * step.iteration / step.max_iter
        self._watch.advance(_below_one(work))
        # Returning True would end only this run, and the task would go on to its next.
        self._watch.check()


def _below_one(work: float) -> float:
    if work <= _LINEAR_SHARE:
        return work
    return 1 - (1 - _LINEAR_SHARE) * _LINEAR_SHARE / work
