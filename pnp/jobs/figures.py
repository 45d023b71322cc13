"""Before-and-after figures."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnp.comparison.pictures import save
from pnp.io.image.kernel_grids import as_picture
from pnp.io.limits import size_text
from pnp.io.picture import is_no_data
from pnp.solvers import Result

_LONGEST_SIDE = 1500  # pixels; a panel shows no more, and Matplotlib is slow to shrink them
_SHOWN_QUANTILES = (0.001, 0.999)  # so that a few wild pixels do not set the grey scale
_MOST_COLOURS = 4  # a longer last axis is a width
_PANEL_INCHES = (14 / 3, 4.8)
_KERNEL_BOUNDS = (0.0, 0.0, 0.3, 0.3)  # in the input's panel
_GRID_BOUNDS = (0.0, 0.0, 0.5, 0.5)
_COLOUR_BAR_BOUNDS = (1.02, 0.0, 0.04, 1.0)  # beside the error map
_KERNEL_GAMMA = 0.6  # so that the faint parts of a path show
_GALLERY_COLUMN_INCHES = (2.7, 5.8)

Pair = tuple[Sequence[np.ndarray], Sequence[str]]  # two images, and their titles


def save_comparison(
    path: str, before: np.ndarray, result: Result, overwrite: bool, no_data: float | None = None
) -> None:
    """The input, the result, any error map and the convergence. Pixels that hold `no_data` stay blank."""
    count = 3 if result.uncertainty is None else 4
    width, height = _PANEL_INCHES
    figure = Figure((count * width, height), layout="constrained")
    left, right, *others, curve = figure.subplots(1, count)
    if others:
        _show_errors(others[0], result.uncertainty)
    images = [before, result.image]
    if no_data is not None:
        images = [np.where(is_no_data(image, no_data), np.nan, image) for image in images]
    _show_pair([left, right], images, ["Input", "Result"])
    if result.kernel is not None and result.kernel.size > 1:
        _show_kernel(left.inset_axes(_GRID_BOUNDS if result.kernel.ndim == 4 else _KERNEL_BOUNDS), result.kernel)
    curve.set(title="Convergence", xlabel="iteration", ylabel="relative change")
    if any(result.history.get("residual", ())):
        curve.semilogy(result.history["iteration"], result.history["residual"], ".-")
    else:
        curve.text(0.5, 0.5, "done in one pass", ha="center", transform=curve.transAxes)
    save(figure, Path(path), overwrite)


def save_gallery(path: Path, pairs: Sequence[Pair], overwrite: bool) -> None:
    """One column for each pair."""
    width, height = _GALLERY_COLUMN_INCHES
    figure = Figure((width * len(pairs), height), layout="constrained")
    columns = figure.subplots(2, len(pairs), squeeze=False).T
    for panels, (images, titles) in zip(columns, pairs, strict=True):
        _show_pair(list(panels), images, titles)
    save(figure, path, overwrite)


def _show_pair(panels: Sequence[Axes], images: Sequence[np.ndarray], titles: Sequence[str]) -> None:
    shown = [_showable(image) for image in images]
    after = shown[1]
    for panel, image, title in zip(panels, shown, titles, strict=True):
        if image.shape == after.shape:
            panel.imshow(_stretched(image, by=after), cmap="gray", vmin=0, vmax=1, aspect="equal")
        else:  # it is no image, as a sinogram is not, and needs a grey scale of its own
            panel.imshow(_stretched(image, by=image), cmap="gray", vmin=0, vmax=1, aspect="auto")
        panel.set_box_aspect(after.shape[0] / after.shape[1])
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()


def _show_errors(panel: Axes, errors: np.ndarray) -> None:
    shown = _showable(errors)
    if shown.ndim == 3:
        shown = shown.mean(-1)
    picture = panel.imshow(shown, cmap="inferno", vmin=0, vmax=np.quantile(shown, _SHOWN_QUANTILES[1]) or 1)
    panel.figure.colorbar(picture, cax=panel.inset_axes(_COLOUR_BAR_BOUNDS))
    panel.set_title("Expected error, in the result's units", fontsize=10)
    panel.set_axis_off()


def _show_kernel(panel: Axes, kernel: np.ndarray) -> None:
    panel.imshow(as_picture(kernel) ** _KERNEL_GAMMA, cmap="gray", interpolation="nearest")
    panel.set(xticks=[], yticks=[])
    panel.spines[:].set_color("white")
    label = f"{size_text(kernel.shape[:2])} kernels" if kernel.ndim == 4 else f"kernel, {size_text(kernel.shape)}"
    panel.text(0.04, 0.03, label, color="white", fontsize=7, transform=panel.transAxes)


def _showable(image: np.ndarray) -> np.ndarray:
    """Grey or RGB: the magnitude, a volume's middle slice, a large image thinned out."""
    if np.iscomplexobj(image):
        image = np.abs(image)
    while image.ndim > 3 or (image.ndim == 3 and image.shape[-1] > _MOST_COLOURS):
        image = image[len(image) // 2]
    step = math.ceil(max(image.shape) / _LONGEST_SIDE)
    image = np.ma.masked_invalid(image[::step, ::step].astype(np.float32)).filled(np.nan)
    if image.ndim == 3 and image.shape[-1] != 3:
        return image.mean(axis=-1)
    return image


def _stretched(image: np.ndarray, by: np.ndarray) -> np.ndarray:
    """`image` on the scale that brings `by` to [0, 1]."""
    known = by[~np.isnan(by)]
    if not known.size:
        return image
    low, high = np.quantile(known, _SHOWN_QUANTILES)
    span = (high - low) or 1
    return ((image - low) / span).clip(0, 1)
