"""Before-and-after figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnp import io
from pnp.solvers import Result

_LONGEST_SIDE = 1500


def _flat(image: np.ndarray) -> np.ndarray:
    """Something that can be shown: the magnitude, a volume's middle slice, a large image thinned out."""
    image = np.abs(image) if np.iscomplexobj(image) else image
    while image.ndim > 3 or (image.ndim == 3 and image.shape[-1] > 4):
        image = image[len(image) // 2]
    step = -(-max(image.shape) // _LONGEST_SIDE)
    image = np.nan_to_num(image[::step, ::step].astype(np.float32))
    return image.mean(-1) if image.ndim == 3 and image.shape[-1] != 3 else image


def _show_pair(axes: Sequence[Axes], images: Sequence[np.ndarray], titles: Sequence[str]) -> None:
    before, after = map(_flat, images)
    for panel, image, title in zip(axes, (before, after), titles, strict=True):
        # One grey scale for both, unless the input is no image, as a sinogram is not.
        low, high = np.quantile(after if image.shape == after.shape else image, [0.001, 0.999])
        shown = ((image - low) / (high - low or 1)).clip(0, 1)
        panel.imshow(shown, cmap="gray", vmin=0, vmax=1, aspect="equal" if image.shape == after.shape else "auto")
        panel.set_box_aspect(after.shape[0] / after.shape[1])
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()


def _save(figure: Figure, path: str | Path, overwrite: bool) -> None:
    with io.atomic(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=100)


def save_comparison(path: str, before: np.ndarray, result: Result, overwrite: bool) -> None:
    figure = Figure((14, 4.8), layout="constrained")
    left, right, curve = figure.subplots(1, 3)
    _show_pair([left, right], [before, result.image], ["Input", "Result"])
    curve.set(title="Convergence", xlabel="iteration", ylabel="relative change")
    if any(result.history["residual"]):
        curve.semilogy(result.history["iteration"], result.history["residual"], ".-")
    else:
        curve.text(0.5, 0.5, "done in one pass", ha="center", transform=curve.transAxes)
    _save(figure, path, overwrite)


def save_gallery(path: Path, pairs: Sequence[tuple[Sequence[np.ndarray], Sequence[str]]], overwrite: bool) -> None:
    """One column for each pair of images and of titles."""
    figure = Figure((2.7 * len(pairs), 5.8), layout="constrained")
    for axes, (images, titles) in zip(figure.subplots(2, len(pairs), squeeze=False).T, pairs, strict=True):
        _show_pair(list(axes), images, titles)
    _save(figure, path, overwrite)
