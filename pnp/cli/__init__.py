"""The command line. Torch is imported only once the arguments and paths are known to be good."""

import sys
from collections.abc import Sequence

from pnp.cli.arguments import parse
from pnp.cli.jobs import plan_jobs
from pnp.cli.messages import report_failure, reporting
from pnp.errors import InputError, SolverError


def main(argv: Sequence[str] | None = None) -> int:
    """0 if all went well, 2 for bad input, 1 if a run failed, 130 if interrupted."""
    arguments = parse(argv)
    try:
        with reporting():
            jobs = plan_jobs(arguments)
            from pnp.cli.batch import run_jobs

            return run_jobs(jobs, arguments)
    except (InputError, SolverError, MemoryError) as error:
        return report_failure(error)
    except KeyboardInterrupt:
        print("Interrupted; no partial file was left.", file=sys.stderr)
        return 130
