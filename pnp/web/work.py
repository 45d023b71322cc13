"""Long work, away from the server's loop: it reports its progress, and can be cancelled."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import Any, Generic, TypeVar

from pnp.jobs import Listener
from pnp.jobs.listener import Watch

Value = TypeVar("Value")

# One for all tabs: a job already uses every core.
_worker = ThreadPoolExecutor(1, thread_name_prefix="restore")


class Work(Listener, Generic[Value]):
    """Queues `function`, which is given this object to report to."""

    def __init__(self, function: "Callable[[Work[Value]], Value]") -> None:
        self.fraction = 0.0
        self.time_left = ""  # as it was expected near the start, if that is long
        self.stop = Event()
        self.watch = Watch(self, self.stop)
        self._started: float | None = None
        self._future = _worker.submit(self._run, function)

    def _run(self, function: "Callable[[Work[Value]], Value]") -> Value:
        self._started = time.monotonic()
        return function(self)

    def progressed(self, fraction: float) -> None:
        self.fraction = fraction

    def expects(self, time_left: str) -> None:
        self.time_left = time_left

    @property
    def seconds(self) -> float | None:
        """None while it waits for its turn."""
        if self._started is None:
            return None
        return time.monotonic() - self._started

    def cancel(self) -> None:
        self.stop.set()
        self._future.cancel()

    async def value(self) -> Value:
        """Raises `Cancelled` after a cancel, but only once the work has truly stopped."""
        waiting = asyncio.wrap_future(self._future)
        try:
            await asyncio.wait([waiting])
        finally:
            waiting.cancel()  # or asyncio would log how work ended that no one waits for any more
        self.watch.check()
        return waiting.result()


def afterwards(function: Callable[[], Any]) -> Future:
    """Call `function` once the work that is queued now has ended."""
    return _worker.submit(function)


def finish() -> None:
    _worker.shutdown()
