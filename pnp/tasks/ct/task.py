"""Computed tomography."""

from collections.abc import Collection
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp.automatic.arrays import as_given, gradients_for, numbers, planes, rearranged
from pnp.automatic.batches import each_item
from pnp.automatic.options import Options, with_shared_keywords
from pnp.diagnostics import reporting
from pnp.errors import InputError
from pnp.io.ct.projections import SINOGRAMS, Frames, Projections
from pnp.solvers import Result
from pnp.tasks.ct.cone.task import restore_volume
from pnp.tasks.ct.options import ScanOptions, method
from pnp.tasks.ct.preprocess.layout import arrange
from pnp.tasks.ct.slices import Slices


@reporting
@with_shared_keywords
def ct(
    sinogram: Any,
    angles: Any = None,
    *,
    center: float | None = None,
    size: int | None = None,
    rings: bool | None = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    bin_size: float | None = None,
    split_views: bool = False,
    beam: str | None = None,
    tilt: float | None = None,
    direction: int | None = None,
    bin: int = 1,
    flats: Any = None,
    darks: Any = None,
    layout: str | None = None,
    axis: str | None = None,
    values: str | None = None,
    skip: str | Collection[str] = (),
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Reconstruct slices from a parallel-beam or fan-beam scan, or a volume from a cone-beam one.

    Faulty values are found and corrected, and an `InputWarning` says what was done or guessed.
    Beside the usual solvers, ``solver="fbp"`` gives plain filtered back-projection.

    Parameters
    ----------
    sinogram : array or tensor
        Line integrals, −log(counts / flat), or the counts themselves. They are shaped (views, bins),
        (slices, views, bins), or as projections, (views, rows, columns), as a cone beam's usually are.
        NaN and infinite values are masked.
    angles : array, optional
        Of the views, in degrees. By default they are even over half a turn or a full one, as the views show.
    center : float, optional
        Where the axis projects, in bins from 0. By default it is found.
    size : int, optional
        The image's side in pixels, each as wide as a bin is at the axis. By default, the bins, or
        up to twice as many for a full turn about an axis near the detector's end. A cone's volume also
        grows to hold parts that only some views saw.
    rings : bool, optional
        Whether to suppress the stripes of faulty bins, which show as rings. By default they are
        removed where they are found. True also weakens real circles about the axis.
    source_distance, detector_distance, bin_size : float, optional
        For a fan or a cone: from the source to the axis, from the source to the flat detector, and
        the width of a bin (by default 1), all in one unit.
    split_views : bool, default False
        Share the views, or a cone's slabs, among the ranks of a `torch.distributed` group. Each
        must make the same call. With views, the prior is TV unless one is named, and no gradients flow.
    beam : {"parallel", "fan", "cone"}, optional
        By default a fan if the distances are given, and else parallel.
    tilt, direction : optional
        The degrees by which the axis leans to higher columns as the rows go on; and 1 if the object turns
        as the angles say, or −1. By default each is found, but parallel beams cannot show the direction.
    bin : int, default 1
        Average squares of this many pixels a side first, for a quick look. `center` and `bin_size`
        are those before binning, and `size` is that after it.
    flats, darks : array, optional
        Frames of the open beam and of no beam, for counts. With no flats, the air beside the object serves.
    layout : {"projections", "sinograms"}, optional
        What a stack's planes are. By default it is found.
    axis : {"vertical", "horizontal"}, optional
        How the axis of rotation lies in a projection. By default it is found.
    values : {"counts", "integrals"}, optional
        What the data are. By default it is found.
    skip : str or collection of str
        The corrections to leave out: "spots", "columns", "views", "air", "drift", "stripes", "weights" or "all".
    uncertainty : bool, default False
        Also estimate the error of each pixel, as `result.uncertainty`. It takes six more solves.
    **options

    Returns
    -------
    Result
        Its `image` is (size, size) or (slices, size, size), in attenuation per pixel width.
        ``settings["corrections"]`` holds the steps that were taken.

    References
    ----------
    Sidky and Pan, "Image reconstruction in circular cone-beam computed tomography by constrained,
    total-variation minimization", 2008.
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction", 2013.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> offsets = np.arange(32) - 15.5
    >>> chords = 2 * np.sqrt(np.maximum(10**2 - offsets**2, 0))  # through a disc of attenuation 1
    >>> image = pnp.ct(np.tile(chords, (12, 1)), np.arange(0, 180, 15), center=15.5).image
    >>> round(float(image[12:20, 12:20].mean()), 1)
    1.0
    """
    scan_options = ScanOptions(
        center=center,
        size=size,
        rings=rings,
        source_distance=source_distance,
        detector_distance=detector_distance,
        bin_size=bin_size,
        split_views=split_views,
        beam=beam,
        tilt=tilt,
        direction=direction,
        bin=bin,
        layout=layout,
        axis=axis,
        values=values,
        skip=skip,
        uncertainty=uncertainty,
    )
    choices, only_back_project = method(options, uncertainty)
    y = numbers(sinogram, "sinogram", finite=False)
    if y.ndim < 2:
        raise InputError(f"A sinogram is (views, bins), not {tuple(y.shape)}.")
    if angles is not None:
        angles = numbers(angles, "list of angles").detach().cpu().double().numpy().ravel()
    scan = arrange(_projections(y, flats, darks), angles, scan_options)
    if scan_options.beam == "cone":
        if y.ndim > 3:
            raise InputError(f"A cone beam's projections are (views, rows, columns), not {tuple(y.shape)}.")
        return restore_volume(scan, scan_options, dict(options), like=y if isinstance(sinogram, Tensor) else None)
    rows = range(scan.projections.shape[1])

    tensor = None
    if isinstance(sinogram, Tensor):
        tensor = y.reshape(-1, *y.shape[-2:]).permute(scan.projections.data.axes)
        if scan.holds_counts or scan_options.bin > 1:  # those steps are NumPy's
            tensor = tensor.detach()
    slices = Slices(scan, rows, scan_options, tensor)
    with gradients_for(sinogram):
        estimates = None if only_back_project else slices.estimate(choices)

    result = None

    def restore(row: Tensor, _: tuple[int, ...]) -> Result:
        nonlocal result
        if estimates is None:
            result = slices.back_projection(int(row), choices)
        else:
            result = slices.restore(int(row), estimates, choices, before=result)
        return rearranged(result, lambda image: image.to(y.device).to(y.dtype))

    # The result keeps the axes that count slices.
    indices = torch.tensor(rows)
    if len(rows) == y.shape[:-2].numel():
        indices = indices.reshape(y.shape[:-2])
    return as_given(each_item(indices, 0, restore, sinogram), sinogram)


def _projections(y: Tensor, flats: Any, darks: Any) -> Projections:
    """An array is sinograms, unless it turns out otherwise."""
    projections = Projections(Frames.of(planes(y), SINOGRAMS))
    for kind, frames in (("darks", darks), ("flats", flats)):
        if frames is not None:
            field = numbers(frames, f"array of {kind}", finite=False)
            projections = projections.with_field(kind, Frames.of(planes(torch.atleast_2d(field))))
    return projections
