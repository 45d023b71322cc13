"""MRI, with one coil or many: Cartesian slices and volumes, and slices on any trajectory."""

from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp.automatic.arrays import as_given, in_precision_of, rearranged, working
from pnp.automatic.batches import each_item
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.diagnostics import reporting
from pnp.errors import InputError
from pnp.solvers import Result
from pnp.tasks.mri import inputs
from pnp.tasks.mri.cartesian import restore_slice
from pnp.tasks.mri.films import calibrations_of
from pnp.tasks.mri.kspace_layout import find_layout
from pnp.tasks.mri.non_cartesian import Scan, restore_scan
from pnp.tasks.mri.slice import Shared
from pnp.tasks.mri.volume import restore_volume


@reporting
@with_shared_keywords
def mri(
    kspace: Any,
    mask: Any = None,
    *,
    maps: Any = None,
    trajectory: Any = None,
    size: int | tuple[int, int] | None = None,
    volume: bool = False,
    calibration: Any = None,
    noise_scan: Any = None,
    as_is: bool = False,
    raw_coils: bool = False,
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Reconstruct a complex image from k-space, on a Cartesian grid or on any trajectory.

    Parameters
    ----------
    kspace : array or tensor
        (H, W), (coils, H, W) or (slices, coils, H, W), with zero frequency at index ``size // 2``.
        With a trajectory, its (..., samples) stand in place of (H, W).
        Any units. `sigma` is that of its real part, and of its imaginary part.
    mask : array or tensor, optional
        True where k-space was sampled. What is zero in every coil never counts as sampled.
    maps : array or tensor, optional
        The coils' sensitivities, (..., coils, H, W). By default they are found from the data: from the mean
        over a film's frames, if those take turns with the lines at the centre of k-space.
    trajectory : array or tensor, optional
        (..., samples, 2), in cycles per field of view, first along the index of the image's rows.
        Radians and ±0.5 are recognised, with a warning.
    size : int or (int, int), optional
        Of the image for a trajectory, in pixels. By default, the square that the trajectory resolves.
    volume : bool, default False
        Whether `kspace` is a 3-D acquisition, (D, H, W) or (..., coils, D, H, W).
    calibration : array or tensor, optional
        A separate scan from which to find the maps: shaped as Cartesian `kspace`, and zero outside its lines.
    noise_scan : array or tensor, optional
        Samples of noise alone, (coils, ...), in any units, from which to whiten the coils' noise.
    as_is : bool, default False
        Make no guess about how Cartesian k-space is centred.
    raw_coils : bool, default False
        Neither whiten nor compress the coils, and find only one set of maps.
    uncertainty : bool, default False
        Also estimate the error of each pixel's magnitude, as `result.uncertainty`. It takes six more solves.
    **options

    Returns
    -------
    Result
        Its `image` is complex, (H, W) or (slices, H, W), in the units that a unitary FFT gives.
        Its `maps`, (..., coils, H, W), times the image give the coils' images.

    References
    ----------
    Uecker et al., "ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI", 2014.
    Uecker, Hohage, Block and Frahm, "Image reconstruction by regularized nonlinear inversion", 2008.
    Ahmad et al., "Plug-and-play methods for magnetic resonance imaging", 2020.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> disc = np.hypot(*np.mgrid[-16:16, -16:16]) < 10
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(disc), norm="ortho"))
    >>> kspace[[1, 4, 7, 9, 22, 26, 27, 30]] = 0
    >>> bool(abs(pnp.mri(kspace, prior="tv").image - disc).mean() < 0.02)
    True
    """
    choices = Choices(**options)
    data = inputs.complex_kspace(kspace)
    scans: inputs.Cartesian | inputs.OnTrajectory
    if trajectory is not None:
        if volume or calibration is not None:
            raise InputError(
                "A volume or a separate calibration scan cannot have a trajectory; they must be Cartesian."
            )
        scans = inputs.on_trajectory(data, mask, maps, trajectory, size)
    elif size is not None:
        raise InputError("A size goes with a trajectory; Cartesian k-space gives an image of its own shape.")
    else:
        scans = inputs.cartesian(data, mask, maps, calibration, axes=3 if volume else 2)
        if not as_is:
            scans = scans.centred(find_layout(scans.kspace, scans.axes, scans.maps))
        if maps is None and calibration is None:
            scans = scans._replace(calibration=calibrations_of(scans.kspace, scans.sampled, scans.axes))
    noise = inputs.noise_samples(noise_scan, coils=scans.kspace.shape[-scans.axes - 1])
    used_maps = []

    def restore(item: Tensor, index: tuple[int, ...]) -> Result:
        scan = scans.item(index, working(item, kspace, choices.device))
        shared = replace(Shared.of(*scan.samples(), noise, raw_coils), uncertainty=uncertainty)
        if isinstance(scan, Scan):
            result = restore_scan(scan, shared, choices)
        elif volume:
            result = restore_volume(scan, shared, choices)
        else:
            result = restore_slice(scan, shared, choices)
        used_maps.append(result.maps.to(item.device).to(item.dtype))
        return rearranged(result, lambda image: in_precision_of(image.to(item.device), item))

    result = each_item(scans.kspace, scans.axes + 1, restore, kspace)
    leading = scans.kspace.shape[: -scans.axes - 1]
    result.maps = torch.stack(used_maps).reshape(leading + used_maps[0].shape)
    if not isinstance(kspace, Tensor):
        result.maps = result.maps.numpy(force=True)
    return as_given(result, kspace)
