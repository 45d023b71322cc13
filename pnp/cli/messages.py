"""Everything that goes to standard error: progress, what was chosen, warnings and failures."""

import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pnp.errors import InputError, InputWarning

_SHOWN = ("prior", "solver", "sigma", "weight", "epsilon", "center", "iterations", "tiles")


@contextmanager
def reporting(source: str = "") -> Iterator[None]:
    """Print each warning once, as a plain line that names `source`; and let a polite kill clean up as Ctrl-C does."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {_naming(source, str(message))}", file=sys.stderr)

    leading = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if leading else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            yield
    finally:
        if leading:
            signal.signal(signal.SIGTERM, previous)


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def describe_failure(error: Exception, source: str = "") -> str:
    text = (
        "There is not enough memory; crop the data, or lower --tile." if isinstance(error, MemoryError) else str(error)
    )
    return _naming(source, text)


def _naming(source: str, text: str) -> str:
    return text if not source or source.rpartition(":")[0 if ":" in source else 2] in text else f"{source}: {text}"


def report_failure(error: Exception, source: str = "") -> int:
    print(f"error: {describe_failure(error, source)}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


def summary(record: dict[str, Any]) -> str:
    chosen = {name: record["settings"][name] for name in _SHOWN if name in record["settings"]}
    parts = [f"{name} {value:.5g}" if isinstance(value, float) else f"{name} {value}" for name, value in chosen.items()]
    return f"{record['output']}: {', '.join([*parts, ''])}{record['seconds']:.1f} s"


@contextmanager
def progress(label: str, quiet: bool) -> Iterator[Callable[[Any], None]]:
    """A solver callback that moves a bar, on a terminal."""
    if quiet or not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, leave=False, unit="it") as bar:

        def advance(step: Any) -> None:
            if step.iteration == 1:
                bar.reset(step.max_iter)
            bar.update()

        yield advance
