"""From parsed arguments to a request, and from its outcome to an exit status."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from pnp import __version__, jobs
from pnp.cli import report
from pnp.cli.arguments import RaisingParser, parse
from pnp.cli.terminal import Terminal
from pnp.jobs.compare import compare
from pnp.jobs.compare_request import CompareRequest
from pnp.jobs.separate import SeparateRequest, separate
from pnp.jobs.summary import sentence


def run_command(arguments: Namespace) -> int:
    if arguments.command == "demo":
        return _demo(arguments)
    if arguments.command == "compare":
        return _compare(arguments)
    if arguments.command == "separate":
        return _separate(arguments)
    if arguments.command == "web":
        return _web(arguments)
    with Terminal(arguments.quiet, arguments.verbose) as terminal:
        outcome = jobs.run(_request(arguments), terminal)
    return report.conclude(outcome, as_json=arguments.json, quiet=arguments.quiet)


def _request(arguments: Namespace) -> jobs.Request:
    given = vars(arguments)
    task = jobs.TASKS[arguments.command]
    return jobs.Request(
        task=task.name,
        inputs=arguments.inputs,
        output=arguments.output,
        options={option.name: given[option.name] for option in task.options},
        method=jobs.Method(**{field.name: given[field.name] for field in fields(jobs.Method)}),
        reference=arguments.reference,
        figure=arguments.figure,
        uncertainty=arguments.uncertainty,
        format=arguments.format,
        overwrite=arguments.overwrite,
        save_kernel=given.get("save_kernel"),
        strip_metadata=arguments.strip_metadata,
        release=__version__,
    )


def _demo(arguments: Namespace) -> int:
    from pnp.jobs.demo import GALLERY, DemoRequest, demo  # brings in torch

    folder = Path(arguments.output).expanduser()
    with Terminal(arguments.quiet, arguments.verbose) as terminal:
        results = demo(DemoRequest(folder, arguments.device, arguments.overwrite), terminal)
        for shown in results:
            summary = report.summary(shown.output, sentence(shown.task, shown.settings), shown.seconds)
            terminal.note(f"{summary} Its PSNR rose from {shown.psnr_before:.1f} to {shown.psnr:.1f} dB.")
            terminal.detail(shown.settings)
        terminal.note(f"See {folder / GALLERY}")
    if arguments.json:
        report.print_json([vars(shown) | {"output": str(shown.output)} for shown in results])
    return 0


def _compare(arguments: Namespace) -> int:
    request = CompareRequest(
        images=arguments.images,
        folder=Path(arguments.output).expanduser(),
        degradations=arguments.degrade,
        priors=arguments.prior,
        solvers=arguments.solver,
        sigmas=arguments.sigma,
        seed=arguments.seed,
        crop=arguments.crop,
        device=arguments.device,
        overwrite=arguments.overwrite,
        release=__version__,
    )
    with Terminal(arguments.quiet, arguments.verbose) as terminal:
        table = compare(request, terminal)
    if table is None:  # under torchrun, the first rank speaks for all
        return 0
    if arguments.json:
        report.print_json(table)
    elif not arguments.quiet:
        report.print_text(table.markdown())
    return 0


def read_command(words: list[str]) -> jobs.Request:
    """The request that a task's command stands for. A fault in it raises `InputError`."""
    return _request(parse(words, RaisingParser))


def _web(arguments: Namespace) -> int:
    from pnp.web import serve

    serve(read_command, arguments.port, arguments.max_upload, opens_browser=not arguments.no_browser)
    return 0


def _separate(arguments: Namespace) -> int:
    request = SeparateRequest(
        input=arguments.input,
        folder=Path(arguments.output).expanduser(),
        strength=arguments.strength,
        device=arguments.device,
        overwrite=arguments.overwrite,
        strip_metadata=arguments.strip_metadata,
    )
    with Terminal(arguments.quiet, arguments.verbose) as terminal:
        done = separate(request, terminal)
    if arguments.json:
        report.print_json(report.record(done))
    return 0
