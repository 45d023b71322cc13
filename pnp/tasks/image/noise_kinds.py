"""Tells the kinds of noise apart."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp.automatic.arrays import planes
from pnp.automatic.scaling import Units
from pnp.automatic.tiling import GRID, middle, samples
from pnp.noise.correlation import NoiseCorrelation, read_correlation
from pnp.noise.counts import Curve, camera_offset, fit_line, variance_curve
from pnp.noise.jpeg import jpeg_levels
from pnp.noise.jpeg_table import found_steps
from pnp.noise.masks import masked_region, without_mask
from pnp.noise.shape import CHANCE, noise_shape
from pnp.noise.white import noise_level
from pnp.tasks.image.continuation import mirrored
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.noise_estimate import COARSE_KINDS, DETAIL_MARGIN, Compression, NoiseEstimate, sample_planes

# All the numbers here are judgements.
_FAINTEST_COARSE = 0.7 / 255  # of the range; fainter noise is little more than the rounding of 8 bits
_FAINTEST_SHAPE = 3 / 255  # the distribution of fainter noise is lost among the detail
_SHAPE_OF_DETAIL = 1.6  # times the noise; if even the flattest parts vary more, their shape is the detail's
_SHAPE_SIDE = 192  # pixels
_LARGE_MASK = 0.2  # of the pixels
_WHITE_SHARE = 0.85  # of the noise estimator's level
_UNEVEN_BY_ESTIMATOR = 1.15  # σ at one brightness over σ at another, from which noise may be uneven
_UNEVEN_BY_BANDS = 1.25
_MOST_LINE_MISS = 0.15  # of the variance; a curve further from any line was bent by gamma or the like
_MANY_BANDS = 6
_MARGIN = 0.04  # of the variance; by this much a model has to fit better than a simpler one
_EARLIER_COMPRESSION = 1.6  # blocks this much stronger than the table explains are from an earlier, coarser saving


def estimate_noise(
    y: Tensor, units: Units, kind: str, metadata: Metadata, sigma_is_given: bool, known: Tensor | None = None
) -> NoiseEstimate:
    """Of one image or volume in working units. Where pixels are missing, only the `known` ones are read."""
    if metadata.visible is None and known is None and not sigma_is_given:
        metadata = replace(metadata, visible=_outside_mask(y))
    found = replace(_estimate(y, units, kind, metadata, sigma_is_given, known), is_guess=kind == "auto")
    # Cameras and JPEG have a network that was trained on their noise, and coarse noise in colour is a camera's too.
    is_familiar = found.is_coarse and (found.kind != "coarse" or len(y) == 3)
    is_open = found.is_guess and not is_familiar and known is None and y.ndim == 3
    if not (is_open and found.correlation and found.correlation.sigma > _FAINTEST_SHAPE):
        return found
    shape = noise_shape(without_mask(planes(middle(y, _SHAPE_SIDE))))
    if shape.sigma > _SHAPE_OF_DETAIL * found.correlation.most:
        return found
    # Where nearly all is one even ground, the variance shows no line, but counts still have their skewness.
    of_counts = shape.skewness_of_counts(units.black)
    miss = max(abs(shape.skewness - of_counts), abs(shape.kurtosis - of_counts**2) / 4)
    if found.kind == "gaussian" and miss < CHANCE * shape.error < shape.skewness:
        found = replace(found, kind="poisson", zero=units.black, offset=units.black, gain=shape.sigma * of_counts)
    return replace(found, shape=shape)


def _estimate(
    y: Tensor, units: Units, kind: str, metadata: Metadata, sigma_is_given: bool, known: Tensor | None
) -> NoiseEstimate:
    black = units.black
    if sigma_is_given:
        return NoiseEstimate("gaussian" if kind == "auto" else kind, zero=black, offset=black)
    if metadata.visible is not None and metadata.visible.any():
        found = _in_visible_part(y, units, kind, metadata, metadata.visible)
        if found.correlation is not None:
            return found
    if kind in ("gaussian", "impulse") and known is None:
        return NoiseEstimate(kind)
    if kind == "poisson":
        return _counts(y, _curve(y, known), black)

    correlation = read_correlation(y, known)
    if kind == "gaussian":
        return NoiseEstimate("gaussian", correlation)
    compression = _compression(y, units, kind, metadata, correlation)
    if compression is not None and _is_mostly_compression(kind, correlation, compression):
        return NoiseEstimate("jpeg", compression=compression)
    if kind != "auto":
        return NoiseEstimate(kind, correlation, compression=compression)
    if correlation is None:
        return NoiseEstimate("gaussian")
    # Coarse noise has far less at its weakest frequencies. Under dense detail, the estimator cannot see that.
    if correlation.kind == "coarse" and noise_level(sample_planes(y)) > _WHITE_SHARE * correlation.sigma:
        correlation = correlation._replace(kind="fine")
    if correlation.kind in COARSE_KINDS and correlation.most > _FAINTEST_COARSE:
        follows_brightness = (
            correlation.kind == "coarse" and len(y) == 3 and correlation.most > _UNEVEN_BY_ESTIMATOR * correlation.least
        )
        return NoiseEstimate("camera" if follows_brightness else correlation.kind, correlation, compression=compression)
    # The noise estimator follows the mean of the colours, which can be even where they are not.
    may_be_uneven = len(y) > 1 or correlation.most > _UNEVEN_BY_ESTIMATOR * correlation.least
    if correlation.kind == "fine" and may_be_uneven:
        return _fine_noise(y, _curve(y, known), correlation, black)
    return NoiseEstimate("gaussian", correlation)


def _outside_mask(y: Tensor) -> np.ndarray | None:
    """None unless a mask is so large that most patches would have some of it."""
    sample = masked_region(sample_planes(y))
    masked = masked_region(planes(y)) if sample is not None and sample.mean() > _LARGE_MASK else None
    return None if masked is None else np.asarray(~masked.reshape(y.shape).any(0))


def _in_visible_part(y: Tensor, units: Units, kind: str, metadata: Metadata, visible: np.ndarray) -> NoiseEstimate:
    """The rest holds the picture's continuation, whose noise is always white."""
    [box] = ndimage.find_objects(visible.astype(np.uint8))
    box = (*box[:-2], *(slice(span.start // GRID * GRID, span.stop) for span in box[-2:]))  # as JPEG's blocks lie
    known = visible[box]
    # The estimator judges each place by its surroundings, so those must look like the picture.
    part = torch.from_numpy(mirrored(y[:, *box].detach().float().cpu().numpy(), known))
    whole = replace(metadata, visible=None)
    return _estimate(part, units, kind, whole, False, torch.from_numpy(known).expand_as(part))


def _compression(
    y: Tensor, units: Units, kind: str, metadata: Metadata, correlation: NoiseCorrelation | None
) -> Compression | None:
    if y.ndim != 3 or len(y) not in (1, 3):
        return None
    steps = None
    if metadata.jpeg_steps is not None:
        steps = metadata.jpeg_steps / units.scale
    elif kind == "jpeg" or (correlation is not None and correlation.kind != "fine"):
        steps = found_steps(y)
    if steps is None:
        return None
    crops = torch.from_numpy(samples(y)).split(len(y))
    variances = [float(jpeg_levels(crop, steps).square().mean()) for crop in crops]
    return Compression(steps, math.sqrt(np.mean(variances)))


def _is_mostly_compression(kind: str, correlation: NoiseCorrelation | None, compression: Compression) -> bool:
    if kind != "auto":
        return kind == "jpeg"
    if correlation is None or correlation.sigma < compression.sigma:
        return True
    return correlation.kind == "jpeg" and correlation.sigma < _EARLIER_COMPRESSION * compression.sigma


def _curve(y: Tensor, known: Tensor | None) -> Curve:
    if known is not None:
        y = y.masked_fill(~known, torch.nan)
    return variance_curve(sample_planes(y))


def _fine_noise(y: Tensor, curve: Curve, correlation: NoiseCorrelation, black: float) -> NoiseEstimate:
    """Counts if the variance follows a line, and white noise if it is level, or only clipping bends it."""
    white = NoiseEstimate("gaussian", correlation)
    if not _is_uneven(curve.variances) or math.sqrt(np.median(curve.variances)) > DETAIL_MARGIN * correlation.most:
        return white
    kept = curve.kept_by_clipping()
    unclipped = curve.variances / kept
    line = fit_line(curve)
    # Detail seldom grows with the brightness in every band, so such a curve may be further from its line.
    rises_throughout = len(curve.means) >= _MANY_BANDS and (np.diff(curve.variances) > 0).all()
    most_miss = 2 * _MOST_LINE_MISS if rises_throughout else _MOST_LINE_MISS
    if line is not None and curve.miss(line.at(curve.means)) < most_miss:
        # Few counts pile up at the lowest value as clipped noise does, but then their line ends there.
        ends_at_lowest = abs(line.zero - curve.lowest) < line.gain / 2
        if ends_at_lowest or curve.miss(line.at(curve.means)) + _MARGIN < curve.miss(kept * np.median(unclipped)):
            return replace(_counts(y, curve, black), correlation=correlation)
    return white


def _is_uneven(variances: np.ndarray) -> bool:
    return len(variances) >= 2 and variances.max() > _UNEVEN_BY_BANDS**2 * variances.min()


def _counts(y: Tensor, curve: Curve, black: float) -> NoiseEstimate:
    """Plain counts, unless the variance clearly shows an offset or read noise."""
    line = fit_line(curve)
    if line is None or not _is_uneven(curve.variances):
        return NoiseEstimate("poisson", zero=black, offset=black)
    plain = fit_line(curve, black)
    margin = curve.miss(line.at(curve.means)) + _MARGIN
    if plain is not None and curve.miss(plain.at(curve.means)) < margin:
        return NoiseEstimate("poisson", zero=black, offset=black, gain=plain.gain)
    return NoiseEstimate("poisson", zero=line.zero, offset=camera_offset(sample_planes(y), line), gain=line.gain)
