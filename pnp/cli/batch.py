"""Runs the jobs: the model loads once, finished files are skipped, and one bad file does not stop the rest."""

import argparse
import json
import sys
from typing import Any

from pnp.cli.jobs import Job
from pnp.cli.messages import describe_failure, report_failure, reporting, summary
from pnp.cli.ranks import Ranks, joined
from pnp.cli.restore import restore_file
from pnp.errors import InputError, SolverError
from pnp.tasks.arrays import choose_device
from pnp.tasks.options import Choices


def run_jobs(jobs: list[Job], arguments: argparse.Namespace) -> int:
    if arguments.command == "demo":
        from pnp.cli.demo import demo

        return _conclude(demo(jobs[0].output, arguments), arguments, alone=False)
    if arguments.command == "separate":
        from pnp.cli.separate import separate

        return _conclude([separate(jobs[0], arguments)], arguments, alone=True)
    choose_device(arguments.device)
    options = {name: getattr(arguments, name) for name in ("solver", "sigma", "strength", "iterations", "device")}
    options["prior"] = Choices(arguments.prior, arguments.checkpoint).prior
    with joined() as ranks:
        if len(jobs) == 1 or getattr(arguments, "split_views", False):  # the ranks share each file
            records = [_attempt(job, arguments, options, ranks) for job in jobs]
        else:
            mine = [_attempt(job, arguments, options, Ranks()) for job in jobs[ranks.rank :: ranks.count]]
            records = [record for share in ranks.gather(mine) for record in share]
    return _conclude([record for record in records if record], arguments, jobs[0].alone) if ranks.rank == 0 else 0


def _attempt(job: Job, arguments: argparse.Namespace, options: dict[str, Any], ranks: Ranks) -> dict[str, Any] | None:
    names = {"input": job.source, "output": str(job.output)}
    # Outputs are written atomically, so one that exists is complete.
    if job.output.exists() and not arguments.overwrite and not job.alone:
        return names | {"skipped": True}
    try:
        with reporting("" if job.alone else job.source):
            record = restore_file(job, arguments, options, ranks)
    except (InputError, MemoryError, RuntimeError) as error:
        if not isinstance(error, InputError | SolverError | MemoryError):  # torch has no MemoryError of its own
            if "memory" not in str(error):
                raise
            error = MemoryError()
        if ranks.count > 1:  # the others are waiting on this rank, and must not go on without it
            raise error from None
        return names | {"error": describe_failure(error, job.source), "status": report_failure(error, job.source)}
    if record and not arguments.quiet:
        print(summary(record), file=sys.stderr)
    return record


def _conclude(records: list[dict[str, Any]], arguments: argparse.Namespace, alone: bool) -> int:
    failed, skipped = ([record for record in records if key in record] for key in ("error", "skipped"))
    if arguments.json and not (alone and failed):
        print(json.dumps(records[0] if alone else records, indent=2))
    elif getattr(arguments, "reference", None) and "psnr" in records[0]:
        ssim = records[0]["ssim"]
        print(f"PSNR {records[0]['psnr']:.2f} dB" + ("" if ssim is None else f", SSIM {ssim:.4f}"))
    if not alone and arguments.command != "demo" and (failed or not arguments.quiet):
        counts = f"{len(records) - len(failed) - len(skipped)} done, {len(skipped)} skipped as already there"
        names = ", ".join(record["input"] for record in failed)
        print(f"{counts}, {len(failed)} failed{': ' if failed else ''}{names}", file=sys.stderr)
    return max((record["status"] for record in failed), default=0)
