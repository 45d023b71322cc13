"""One input to one output: slices stream from the file, through a task, into the result."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pnp import io
from pnp.cli import pictures, scans
from pnp.cli.jobs import Job
from pnp.cli.messages import progress, warn
from pnp.cli.ranks import Ranks
from pnp.cli.scores import Scores
from pnp.solvers import Result

Record = dict[str, Any]


def restore_file(job: Job, arguments: argparse.Namespace, options: dict[str, Any], ranks: Ranks) -> Record | None:
    """What was done, on the rank that wrote the file."""
    started, opened = time.perf_counter(), getattr(scans if "slices" in arguments else pictures, arguments.command)
    record: Record = {"input": job.source, "output": str(job.output), "converged": True, "iterations": 0}
    with (
        progress(Path(job.source).name, arguments.quiet or ranks.rank > 0) as callback,
        opened(job, arguments, options | {"callback": callback}) as source,
    ):
        results = ranks.map(source.restore, source.indices, getattr(arguments, "split_views", False))
        if ranks.rank > 0:
            for _ in results:
                pass
            return None
        scores, middle = arguments.reference and Scores(arguments.reference, source), len(source.indices) // 2
        shown: list[Result] = []

        def images() -> Iterator[np.ndarray]:
            for count, result in enumerate(results):
                if count == middle:
                    shown.append(result)
                if scores:
                    scores.add(result.image)
                record["converged"] &= result.converged
                record["iterations"] = max(record["iterations"], result.iterations)
                yield result.image

        if source.stack:
            io.write_stack(job.output, images(), len(source.indices), source.like, overwrite=arguments.overwrite)
        else:
            io.write_image(job.output, next(images()), source.like, overwrite=arguments.overwrite)
        record |= {"seconds": time.perf_counter() - started, "settings": shown[0].settings}
        if arguments.figure:
            from pnp.cli.figures import save_comparison

            save_comparison(arguments.figure, source.view(source.indices[middle]), shown[0], arguments.overwrite)
    if not record["converged"]:
        warn(f"{job.source}: stopped at the cap of {record['iterations']} iterations, unconverged; raise --iterations.")
    return record | (scores.figures() if scores else {})
