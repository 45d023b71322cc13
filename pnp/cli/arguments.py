"""The commands and their flags."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from pnp import __version__

SOLVERS = ("admm", "csalsa", "fista", "hqs", "lalm", "ncs", "nesta", "pdhg", "salsa", "twist")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help.\n")


def _number(kind: type, zero: bool = False) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        value = kind(text)
        if not (0 < value < math.inf or (zero and value == 0)):
            raise argparse.ArgumentTypeError(f"must be {'0 or more' if zero else 'above 0'}, not {text}")
        return value

    convert.__name__ = kind.__name__
    return convert


def _spacing(text: str) -> list[float]:
    try:
        dz, dy, dx = map(_number(float), text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be DZ,DY,DX, not {text}") from None
    return [dz, dy, dx]


def _slices(text: str) -> list[slice]:
    try:
        parts = [[int(n) if n.strip() else None for n in part.split(":")] for part in text.split(",")]
        chosen = [slice(*p) if len(p) > 1 else slice(p[0], p[0] + 1 or None) for p in parts]  # type: ignore[operator]
        for each in chosen:
            each.indices(1)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"must look like 5, 0:10, 0:100:2 or 1,4,9, not {text}") from None
    return chosen


def _common(command: argparse.ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace existing files")
    command.add_argument("--json", action="store_true", help="print settings and figures on standard output")
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    command.add_argument("--device", help="cpu or cuda (default: the GPU, if there is one)")


def _task(commands: Any, name: str, summary: str) -> Callable[..., Any]:
    command = commands.add_parser(name, help=summary, description=summary)
    command.add_argument("inputs", nargs="+", metavar="IN", help="files (FILE:name picks an array), folders or globs")
    command.add_argument("-o", "--output", required=True, metavar="OUT", help="a file, or a folder for several inputs")
    add = command.add_argument_group("method (all automatic)").add_argument
    add("--strength", type=_number(float), default=1.0, help="above 1 for a smoother image, below for more detail")
    add("--sigma", type=_number(float, zero=True), help="the noise level in the file's units (0-255 for 8 bits)")
    add("--prior", choices=("cnn", "tv", "wavelet"))
    add("--checkpoint", metavar="FILE", help="your own denoiser, as .pth or .safetensors")
    add("--solver", choices=(*SOLVERS, "fbp") if name == "ct" else SOLVERS)
    add("--iterations", type=_number(int), metavar="N")
    command.add_argument("--reference", metavar="FILE", help="the true image: prints PSNR and SSIM")
    command.add_argument("--figure", metavar="FILE", help="input, result and convergence side by side")
    command.add_argument("--format", metavar="EXT", help="of the files written to a folder, such as tif")
    if name in ("ct", "mri"):
        command.add_argument("--slices", type=_slices, help="which to reconstruct, from 0: 5, 0:10 or 1,4,9")
    else:
        command.add_argument("--tile", type=_number(int), metavar="PIXELS", help="larger images are done in parts")
    if name in ("deblur", "denoise"):
        command.add_argument("--noise", choices=("gaussian", "poisson", "impulse"), default="gaussian")
    _common(command)
    return command.add_argument


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(description="Plug-and-play image reconstruction, with nothing to tune.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="degrade and restore a bundled sample for each task")
    demo.add_argument("-o", "--output", default="demo", metavar="DIR")
    _common(demo)

    add = _task(commands, "deblur", "undo a known blur in an image or a 3-D stack")
    add("--kernel", required=True, help="a file, or gaussian:2, disk:3, motion:15,30 (length, angle) or box:9")
    add("--boundary", choices=("open", "periodic"), default="open")
    add("--spacing", type=_spacing, metavar="DZ,DY,DX", help="of a stack's voxels (default: from the file)")

    add = _task(commands, "inpaint", "fill holes, scratches and missing pixels")
    add("--mask", "--missing", metavar="FILE", help="white is what to fill (default: NaN or transparent pixels)")
    add("--invert-mask", action="store_true", help="black is what to fill")

    _task(commands, "denoise", "remove noise")

    add = _task(commands, "ct", "reconstruct a sinogram or a raw scan")
    add("--angles", metavar="FILE|0:180", help="in degrees (default: from the scan, or 0:180; for a fan, 0:360)")
    add("--center", type=float, help="the rotation axis, in bins from 0 (default: found)")
    add("--size", type=_number(int), help="the image's side (default: the number of bins)")
    add("--rings", action="store_true", help="suppress ring artefacts")
    add("--source-distance", type=_number(float), help="fan beam: from the source to the axis")
    add("--detector-distance", type=_number(float), help="fan beam: from the source to the detector")
    add("--bin-size", type=_number(float), help="fan beam: on the detector, in the same unit")
    add("--split-views", action="store_true", help="under torchrun, share each slice's views among the ranks")

    add = _task(commands, "mri", "reconstruct Cartesian k-space from one coil or many")
    add("--mask", metavar="FILE", help="white is what was sampled (default: whatever is not zero)")
    add("--invert-mask", action="store_true", help="black is what was sampled")
    add("--maps", metavar="FILE", help="coil sensitivities (default: found by ESPIRiT)")
    add("--complex", action="store_true", help="write the complex image (the default for .npy and .cfl)")
    add("--magnitude", action="store_true", help="write its magnitude (the default for other formats)")

    separate = commands.add_parser("separate", help="split a time series into background and moving parts")
    separate.add_argument("inputs", nargs=1, metavar="STACK")
    separate.add_argument("-o", "--output", required=True, metavar="DIR")
    separate.add_argument("--strength", type=_number(float), default=1.0, help="above 1, less counts as moving")
    _common(separate)
    words = list(sys.argv[1:] if argv is None else argv)
    for k in reversed(range(1, len(words))):  # argparse would take a range such as -90:90 for a flag
        if words[k - 1] in ("--angles", "--slices") and words[k][1:2].isdigit():
            words[k - 1 : k + 1] = [f"{words[k - 1]}={words[k]}"]
    return parser.parse_args(words)
