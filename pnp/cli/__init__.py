"""The command line: arguments in, progress and messages out. The work is in `pnp.jobs`."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pnp import _heap, _openmp
from pnp.cli.arguments import parse
from pnp.cli.commands import run_command
from pnp.cli.report import exit_status
from pnp.errors import InputError, SolverError
from pnp.jobs.outcome import describe

_INTERRUPTED = 130  # the shell's convention: 128 + SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """0 if all went well, 2 for bad input, 1 if a run failed, 130 if interrupted."""
    arguments = parse(argv)
    # These remark on flaws in a file that they then read well, and point at their own source.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"(pydicom|PIL)\.")
    try:
        with _kill_as_interrupt(), _openmp.sleeping_threads(), _heap.tuned():
            return run_command(arguments)
    except (InputError, SolverError, MemoryError) as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        return exit_status(bad_input=isinstance(error, InputError))
    except KeyboardInterrupt:
        print("Interrupted; no partial result was written.", file=sys.stderr)
        return _INTERRUPTED


@contextmanager
def _kill_as_interrupt() -> Iterator[None]:
    """Let a polite kill clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():  # only it may set a handler
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
