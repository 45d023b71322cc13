"""The commands and their flags. Those of the tasks come from the table in `pnp.jobs`."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

from pnp import __version__
from pnp.cli.values import converter
from pnp.errors import InputError
from pnp.jobs.options import Kind, Option, Task
from pnp.jobs.table import SOLVERS, STRENGTH, STRIP_METADATA, TASKS, method_options

_PLACEHOLDERS = {Kind.FILE: "FILE", Kind.ANGLES: "FILE|0:180", Kind.SPACING: "DZ,DY,DX"}

_RESULT_OPTIONS = (
    Option("reference", Kind.FILE, "the true image, or a folder of them by name: prints PSNR and SSIM"),
    Option("figure", Kind.FILE, "input, result and convergence side by side; for several inputs, a folder"),
    Option("uncertainty", Kind.FILE, "each pixel's expected error, for six more solves; for several inputs, a folder"),
    Option(
        "format",
        Kind.WORD,
        "the extension of the files written to a folder, such as tif",
        placeholder="EXT",
        pattern=r"[\w.]+",
    ),
    STRIP_METADATA,
)
_SAVE_KERNEL = Option("save_kernel", Kind.FILE, "write the kernel as .npy, .tif or .png, to give to --kernel later")
_COMMON_OPTIONS = (
    Option("overwrite", Kind.SWITCH, "replace existing files"),
    Option("json", Kind.SWITCH, "print settings and figures on standard output"),
    Option("verbose", Kind.SWITCH, "also print every setting that was chosen"),
    Option("quiet", Kind.SWITCH, "print only warnings and errors"),
    Option("device", Kind.WORD, "cpu, cuda or mps (default: cuda, if it is there)", pattern=r"(?!meta)\w+(:\d+)?"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help.\n")


class RaisingParser(argparse.ArgumentParser):
    """For the page, which has to live on."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.")


def parse(argv: Sequence[str] | None, parser_class: type[argparse.ArgumentParser] = _Parser) -> argparse.Namespace:
    parser = parser_class(description="Plug-and-play image reconstruction, with nothing to tune.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_demo(commands)
    for task in TASKS.values():
        _add_task(commands, task)
    _add_compare(commands)
    _add_separate(commands)
    _add_web(commands)
    if argv is None:
        argv = sys.argv[1:]
    return parser.parse_args(_with_ranges_attached(argv))


def _add_demo(commands: Any) -> None:
    command = commands.add_parser("demo", help="degrade and restore a bundled sample for each task")
    command.add_argument("-o", "--output", default="demo", metavar="DIR")
    _add_options(command, _COMMON_OPTIONS)


def _add_task(commands: Any, task: Task) -> None:
    command = commands.add_parser(task.name, help=task.help, description=task.help)
    command.add_argument(
        "inputs",
        nargs="+",
        metavar="IN",
        help="files (FILE:name picks an array), folders or globs",
    )
    command.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a file, or a folder for several inputs",
    )
    _add_options(command, task.options)
    if task.finds_kernel:
        _add_options(command, (_SAVE_KERNEL,))
    _add_options(command.add_argument_group("method (all automatic)"), method_options(task))
    _add_options(command, _RESULT_OPTIONS + _COMMON_OPTIONS)


def _add_compare(commands: Any) -> None:
    summary = "degrade your images, restore them with each prior and solver, and tabulate the scores"
    command = commands.add_parser("compare", help=summary, description=summary)
    add = command.add_argument
    add("images", nargs="+", metavar="IMAGES", help="the true images: files, folders or globs")
    add("-o", "--output", required=True, metavar="DIR", help="for the tables and pictures; a second run goes on there")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--degrade",
        required=True,
        metavar="HOW",
        help="noise, blur:KERNEL (a file, or gaussian:1.5 and so on), holes:SHARE, downsample:FACTOR, "
        "fourier:ACCELERATION or radon:VIEWS",
        **several,
    )
    add(
        "--sigma",
        type=converter(Option("sigma", Kind.NOT_NEGATIVE)),
        help="of the noise that is added, in the files' units: 0-255 for 8 bits (default: 1%% of white)",
        **several,
    )
    add("--prior", help="names as for the tasks, or checkpoints' files (default: tv cnn)", **several)
    add("--solver", choices=(*SOLVERS, "unrolled"), metavar="SOLVER", help="%(choices)s (default: admm)", **several)
    options = (
        Option("seed", Kind.COUNT, "of the masks and the noise (default: 0)", 0, placeholder="N", limits=(0, 2**63)),
        Option("crop", Kind.COUNT, "use only a square of this side from each image's middle", placeholder="PIXELS"),
    )
    _add_options(command, options + _COMMON_OPTIONS)


def _add_separate(commands: Any) -> None:
    summary = "split a time series into background and moving parts"
    command = commands.add_parser("separate", help=summary)
    command.add_argument("input", metavar="STACK")
    command.add_argument("-o", "--output", required=True, metavar="DIR")
    strength = replace(STRENGTH, help="above 1, less counts as moving")
    _add_options(command, (strength, STRIP_METADATA, *_COMMON_OPTIONS))


def _add_web(commands: Any) -> None:
    summary = "restore images in a page in the browser, which only this computer can open"
    command = commands.add_parser("web", help=summary, description=summary)
    options = (
        Option(
            "port", Kind.COUNT, "(default: 8417, or any free one if that is taken)", placeholder="N", limits=(0, 65535)
        ),
        Option("max_upload", Kind.COUNT, "the largest upload (default: 2000)", 2000, placeholder="MB"),
        Option("no_browser", Kind.SWITCH, "only print the page's address"),
    )
    _add_options(command, options)


def _add_options(command: Any, options: Sequence[Option]) -> None:
    for option in options:
        flags = (option.flag, *option.aliases)
        if option.kind is Kind.SWITCH:
            command.add_argument(*flags, action="store_true", help=option.help)
            continue
        action = "store"
        if option.per_channel:
            action = "append"
        command.add_argument(
            *flags,
            action=action,
            type=converter(option),
            default=option.default,
            choices=option.choices,
            metavar=option.placeholder or _PLACEHOLDERS.get(option.kind),
            help=option.help,
        )


def _with_ranges_attached(argv: Sequence[str]) -> list[str]:
    """`--angles -90:90` as `--angles=-90:90`, since argparse would take the range, or -1e3, for a flag."""
    range_flags = set()
    for task in TASKS.values():
        for option in task.options:
            if option.kind in (Kind.ANGLES, Kind.SLICES, Kind.NUMBER):
                range_flags.add(option.flag)
    words: list[str] = []
    for word in argv:
        if words and words[-1] in range_flags and word[1:2].isdigit():
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
