"""Every task that goes from file to file, with its options. The fronts are built from this."""

import math
from dataclasses import replace

from pnp.io.limits import MAX_PIXELS
from pnp.jobs.options import Kind, Option, Task

# The general ones of `pnp.solvers`, which cannot be imported without torch. A test holds the two together.
SOLVERS = ("admm", "csalsa", "fista", "hqs", "lalm", "ncs", "nesta", "pdhg", "red", "salsa", "twist")
PRIORS = ("cnn", "tv", "wavelet", "soft")
MICROSCOPES = ("widefield", "confocal")  # the kernels that are computed from the optics

STRENGTH = Option(
    "strength", Kind.POSITIVE, "above 1 for a smoother image, below for more detail", default=1.0, limits=(1e-6, 1e6)
)
_SIDES = (1, math.isqrt(MAX_PIXELS))


def method_options(task: Task) -> tuple[Option, ...]:
    """The fields of `Method` that say how to restore, as `task` takes them."""
    return (
        STRENGTH,
        Option("sigma", Kind.NOT_NEGATIVE, "the noise level in the file's units (0-255 for 8 bits)"),
        Option("prior", Kind.WORD, choices=PRIORS),
        Option("checkpoint", Kind.FILE, "your own denoiser, as .pth or .safetensors"),
        Option("solver", Kind.WORD, choices=SOLVERS + task.extra_solvers),
        Option("iterations", Kind.COUNT, placeholder="N"),
    )


STRIP_METADATA = Option(
    "strip_metadata", Kind.SWITCH, "leave EXIF and XMP out of the result, and with them any GPS position"
)

_TILE = Option("tile", Kind.COUNT, "larger images are done in parts", placeholder="PIXELS")
_NOISES = ("auto", "gaussian", "poisson", "camera", "coarse", "jpeg", "non-gaussian")
_NOISE = Option("noise", Kind.WORD, "its kind (default: found)", choices=_NOISES)
_NOISE_OR_IMPULSES = replace(_NOISE, choices=(*_NOISES, "impulse"))
_CHANNELS = Option(
    "channels",
    Kind.WORD,
    "restore them together as colours, or each alone (default: alone if they are a microscope's)",
    choices=("colour", "separate"),
)
_SLICES = Option("slices", Kind.SLICES, "which to reconstruct, from 0: 5, 0:10 or 1,4,9")

_ENTRIES = (
    Task(
        "deblur",
        "undo shake, defocus or a known blur, in an image or a 3-D stack",
        finds_kernel=True,
        extra_solvers=("unrolled",),
        opened_by="pnp.jobs.pictures:open_blurred",
        options=(
            Option(
                "kernel",
                Kind.KERNEL,
                "a file, or gaussian:2, disk:3, motion:15,30 (length, angle), box:9, widefield or confocal; "
                "repeat it to give each channel its own (default: found)",
                per_channel=True,
            ),
            Option("kernel_grid", Kind.FILE, "for a blur that varies: PSFs of (rows, columns, h, w), corner to corner"),
            Option("refocus", Kind.SWITCH, "sharpen the parts that are out of focus, and leave the others"),
            Option(
                "gamma",
                Kind.WORD,
                "whether the values carry the sRGB curve (default: if the file says so)",
                choices=("auto", "linear", "srgb"),
            ),
            Option("all_data", Kind.SWITCH, "take clipped highlights and filler as measurements too"),
            Option(
                "softness",
                Kind.NOT_NEGATIVE,
                "to leave in the result; 0 is the crispest (default: the lens's own, if the shake is found)",
                placeholder="PIXELS",
                limits=(1e-3, 5),
            ),
            Option("raw_kernel", Kind.SWITCH, "use a PSF as it is: do not clean, centre, resample or crop it"),
            Option(
                "na",
                Kind.POSITIVE,
                "widefield, confocal: the numerical aperture (default: from the file)",
                limits=(0.01, 2),
                title="Numerical aperture",
            ),
            Option(
                "wavelength",
                Kind.POSITIVE,
                "widefield, confocal: of the emission; repeat it for each channel (default: from the file)",
                placeholder="NM",
                unit="nm",
                per_channel=True,
            ),
            Option("immersion", Kind.WORD, "widefield, confocal: air, water, silicone, glycerol, oil or an index"),
            Option("boundary", Kind.WORD, choices=("open", "periodic")),
            Option("spacing", Kind.SPACING, "of a stack's voxels (default: from the file)", unit="µm"),
            _NOISE_OR_IMPULSES,
            _CHANNELS,
            _TILE,
        ),
    ),
    Task(
        "inpaint",
        "fill holes, scratches and missing pixels",
        opened_by="pnp.jobs.pictures:open_damaged",
        options=(
            Option(
                "mask",
                Kind.FILE,
                "white is what to fill (default: NaN or transparent pixels)",
                aliases=("--missing",),
            ),
            Option("invert_mask", Kind.SWITCH, "black is what to fill"),
            Option(
                "fill",
                Kind.WORD,
                "copy texture from around the holes, or invent none (default: texture in a photograph's wide holes)",
                choices=("auto", "texture", "smooth"),
            ),
            replace(_NOISE, help="its kind, to remove it from the other pixels too"),
            _CHANNELS,
            _TILE,
        ),
    ),
    Task(
        "denoise",
        "remove noise",
        options=(
            _NOISE_OR_IMPULSES,
            Option(
                "neighbours",
                Kind.COUNT,
                "in a stack or a film, the slices on each side that help where they are alike (default: 2)",
                default=2,
                placeholder="N",
                limits=(0, 6),
            ),
            _CHANNELS,
            _TILE,
        ),
    ),
    Task(
        "upscale",
        "enlarge an image, by undoing a reduction",
        enlarged_by="factor",
        extra_solvers=("unrolled",),
        options=(
            Option("factor", Kind.COUNT, "for each side (default: 2)", default=2, choices=(2, 3, 4)),
            Option(
                "kernel",
                Kind.KERNEL,
                "the blur before the reduction, in the result's pixels: a file, or a formula such "
                "as gaussian:1 or box:2 (default: bicubic)",
            ),
            _NOISE,
            _CHANNELS,
            _TILE,
        ),
    ),
    Task(
        "ct",
        "reconstruct a sinogram, a raw scan or a folder of projections",
        opened_by="pnp.jobs.ct:open_scan",
        keeps_format=False,
        extra_solvers=("fbp", "ordered_subsets"),
        may_take_hours=True,
        options=(
            _SLICES,
            Option(
                "angles",
                Kind.ANGLES,
                "in degrees (default: from the scan, or half a turn or a full one, as the views show)",
            ),
            Option("center", Kind.NUMBER, "the rotation axis, in bins from 0 (default: found)"),
            Option("size", Kind.COUNT, "the image's side (default: the number of bins)", limits=_SIDES),
            Option("bin", Kind.COUNT, "average N×N pixels first, for a quick look", placeholder="N", limits=_SIDES),
            Option("flats", Kind.FILES, "frames of the open beam (default: the scan's own)", placeholder="FILES"),
            Option("darks", Kind.FILES, "frames with no beam: a file, a folder or a pattern", placeholder="FILES"),
            Option("layout", Kind.WORD, "what a stack holds (default: found)", choices=("projections", "sinograms")),
            Option("axis", Kind.WORD, "of rotation (default: found)", choices=("vertical", "horizontal")),
            Option("values", Kind.WORD, "what the data are (default: found)", choices=("counts", "integrals")),
            Option(
                "skip",
                Kind.WORD,
                "corrections to leave out: spots,columns,views,air,drift,stripes,weights or all",
                placeholder="STEPS",
            ),
            Option("rings", Kind.SWITCH, "suppress ring artefacts even where no stripes are found"),
            Option("beam", Kind.WORD, "(default: a fan if there are distances)", choices=("parallel", "fan", "cone")),
            Option("source_distance", Kind.POSITIVE, "fan, cone: from the source to the axis"),
            Option("detector_distance", Kind.POSITIVE, "fan, cone: from the source to the detector"),
            Option("bin_size", Kind.POSITIVE, "on the detector, in the same unit"),
            Option(
                "tilt",
                Kind.NUMBER,
                "the lean of the axis (default: found)",
                placeholder="DEGREES",
                unit="°",
                limits=(-45, 45),
            ),
            Option("direction", Kind.NUMBER, "-1 if it turns against the angles (default: found)", choices=(1, -1)),
            Option(
                "split_views",
                Kind.SWITCH,
                "under torchrun, share each slice's views among the ranks",
                needs_torchrun=True,
            ),
        ),
    ),
    Task(
        "mri",
        "reconstruct Cartesian, radial or spiral k-space, or raw data",
        opened_by="pnp.jobs.mri:open_kspace",
        keeps_format=False,
        options=(
            _SLICES,
            Option("mask", Kind.FILE, "white is what was sampled (default: whatever is not zero)"),
            Option("invert_mask", Kind.SWITCH, "black is what was sampled"),
            Option("maps", Kind.FILE, "coil sensitivities (default: found by ESPIRiT)"),
            Option("trajectory", Kind.FILE, "where each sample lies, in cycles per field of view"),
            Option("size", Kind.COUNT, "the image's side, for a trajectory (default: what it resolves)", limits=_SIDES),
            Option("volume", Kind.SWITCH, "the array is a 3-D acquisition (BART and ISMRMRD files say so themselves)"),
            Option("as_is", Kind.SWITCH, "make no guess about how Cartesian k-space is centred"),
            Option("raw_coils", Kind.SWITCH, "do not whiten or compress the coils, and find only one set of maps"),
            Option("complex", Kind.SWITCH, "write the complex image (the default for .npy and .cfl)"),
            Option("magnitude", Kind.SWITCH, "write its magnitude (the default for other formats)"),
        ),
    ),
)

TASKS = {task.name: task for task in _ENTRIES}
