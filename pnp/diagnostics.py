"""What a run has to tell its user, as data. Nothing here needs NumPy.

A note says what was guessed or changed on the way, and is reported where it arises. A doubt is a reason to distrust the
image, and is returned with it. Both reach a job as they are, and any other caller as an `InputWarning`.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Literal, TypeVar, cast

from pnp.errors import InputError, InputWarning
from pnp.remedies import for_python


@dataclass(frozen=True)
class Diagnostic:
    """One thing that the user should know about a run.

    Attributes
    ----------
    code : str
        Names the kind, such as "misfit". Test this in a program, since the wording may change.
    severity : {"note", "doubt"}
        A note says what was guessed or changed. A doubt is a reason to distrust the image.
    text : str
        A sentence that gives the cause and the remedy.

    Examples
    --------
    >>> import warnings, numpy as np, pnp
    >>> with warnings.catch_warnings(action="ignore"):
    ...     result = pnp.inpaint(np.eye(8), np.zeros((8, 8)))
    >>> [(each.code, each.severity) for each in result.diagnostics]
    [('empty-mask', 'note')]
    """

    code: str
    severity: Literal["note", "doubt"]
    text: str


Receiver = Callable[[Diagnostic], None]
Function = TypeVar("Function", bound=Callable[..., Any])

_receiver: ContextVar[Receiver | None] = ContextVar("receiver", default=None)


def doubt(code: str, text: str) -> Diagnostic:
    return Diagnostic(code, "doubt", text)


def doubts_among(diagnostics: list[Diagnostic]) -> list[str]:
    return [each.text for each in diagnostics if each.severity == "doubt"]


def note(code: str, text: str) -> None:
    report(Diagnostic(code, "note", text))


def report(diagnostic: Diagnostic) -> None:
    (_receiver.get() or _warn)(diagnostic)


@contextmanager
def reporting_to(receiver: Receiver) -> Iterator[None]:
    """Give `receiver` all that this thread reports."""
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)


def silenced() -> Any:
    """A context for work whose notes another run will give, or that is only a trial."""
    return reporting_to(lambda _: None)


class Log:
    """The diagnostics of one input, each once. `on_new` hears them as they come."""

    def __init__(self, on_new: Receiver) -> None:
        self.diagnostics: list[Diagnostic] = []
        self._on_new = on_new
        self._codes_of_earlier_slices: set[str] = set()

    def add(self, diagnostic: Diagnostic) -> None:
        if diagnostic in self.diagnostics or diagnostic.code in self._codes_of_earlier_slices:
            return
        self.diagnostics.append(diagnostic)
        self._on_new(diagnostic)

    def end_slice(self) -> None:
        """From now on, what has been said is not said again with other figures."""
        self._codes_of_earlier_slices.update(each.code for each in self.diagnostics)


def reporting(task: Function) -> Function:
    """A task's boundary: each code among its notes and doubts is reported once, and all end up in the result."""

    @wraps(task)
    def run(*arguments: Any, **keywords: Any) -> Any:
        is_called_from_python = _receiver.get() is None  # and not by a job, or by another task
        log = Log(_receiver.get() or _warn)

        def add_once(diagnostic: Diagnostic) -> None:
            log.add(diagnostic)
            log.end_slice()

        try:
            with reporting_to(add_once):
                result = task(*arguments, **keywords)
        except InputError as error:
            if is_called_from_python:
                error.args = (for_python(str(error)),)
            raise
        for diagnostic in result.diagnostics:
            add_once(diagnostic)
        result.diagnostics = log.diagnostics
        if is_called_from_python:
            result.diagnostics = [replace(each, text=for_python(each.text)) for each in log.diagnostics]
        return result

    return cast(Function, run)


def _warn(diagnostic: Diagnostic) -> None:
    warnings.warn(for_python(diagnostic.text), InputWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """So that a warning points at the user's own line."""
    depth = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("pnp", "contextlib"):
        frame = frame.f_back
        depth += 1
    return depth
