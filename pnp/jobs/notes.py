"""Python's warnings as data: each goes to the job that raised it, and is passed on once."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import Any

from pnp.errors import InputWarning

Receiver = Callable[[str], None]

_NUMBER = re.compile(r"\d[\d.,]*(e[-+]?\d+)?")
_receiver: ContextVar[Receiver | None] = ContextVar("receiver", default=None)


def warn(sentence: str) -> None:
    warnings.warn(sentence, InputWarning, stacklevel=2)


class Notes:
    """The sentences said about one file, each once. `on_new` hears them as they come."""

    def __init__(self, on_new: Receiver | None = None) -> None:
        self.sentences: list[str] = []
        self._on_new = on_new
        self._wordings_of_earlier_slices: set[str] = set()

    def add(self, sentence: str) -> None:
        if sentence in self.sentences or _wording(sentence) in self._wordings_of_earlier_slices:
            return
        self.sentences.append(sentence)
        if self._on_new:
            self._on_new(sentence)

    def end_slice(self) -> None:
        """From now on, what has been said is not said again with only its figures changed."""
        self._wordings_of_earlier_slices.update(map(_wording, self.sentences))


def _wording(sentence: str) -> str:
    return _NUMBER.sub("#", sentence)


class _Router:
    """Python has one warning handler for all threads, so the jobs that run at once share this."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(warnings.catch_warnings())
                self._usual_handler = warnings.showwarning
                warnings.simplefilter("always", InputWarning)
                warnings.showwarning = self._route
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _route(self, message: Warning | str, *details: Any, **keywords: Any) -> None:
        receiver = _receiver.get()
        if receiver is None:
            self._usual_handler(message, *details, **keywords)
        else:
            receiver(str(message))


_router = _Router()


@contextmanager
def warnings_to(receiver: Receiver) -> Iterator[None]:
    """Give `receiver` the text of every warning that this thread raises."""
    token = _receiver.set(receiver)
    try:
        with _router:
            yield
    finally:
        _receiver.reset(token)
