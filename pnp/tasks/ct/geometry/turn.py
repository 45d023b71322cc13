"""How far a scan turned, from the way its views repeat. Sinograms are (views, bins).

A view is the mirror image, about the axis, of the one half a turn later.
"""

import numpy as np

from pnp.automatic.search import vertex
from pnp.diagnostics import note

# All the numbers here are judgements.
FULL_TURN_GAP = 3  # a scan goes all the way round if no gap is this many times the usual one
_BRIDGED_GAP = 40  # degrees; nor do a few views that were dropped make it less than a full turn
_ODD_HARMONICS = (1, 3, 5)
_MOST_UNEVENNESS = 0.01  # a repeated end angle, or a view that was dropped, leaves about 1 over their number
MIRROR_COST = 0.35  # views mirror each other if they differ by less; unrelated ones differ by 1
_FEWEST_VIEWS = 12
_FEWEST_BINS = 16
_NARROWEST_OVERLAP = 4  # bins
_LEAST_ENERGY = 1e-3  # of the usual in an overlap, so that empty air matches nothing
_SMOOTHED_PARTS = 100  # of the detector; noise is averaged over one
_AXIS_PLAY = 8  # half bins
_PULSING = 0.02  # the spread of the views' widths, over their mean, above which the object is oblong
_LEAST_GROWTH = 1.3  # of the squared difference between views, from one step apart to two
_SAME_VIEW = 0.45  # of the squared difference between neighbours
_NOISE_MARGIN = 60  # that growth, summed over a view, must be this many times the squared noise of one value
_NEARER_ONE_STEP = 0.2  # of that growth
_NEAR_PARTS = 40  # within one of this many parts of half a turn, views change in step with their angle
_SEAM_SIGMAS = 3.5  # by which the seam of half a turn must be narrower than a step
_SIGMAS_IF_ROUND = 2  # or this, where that makes the steps a round number, as with 181 views
_ROUND = 10
_LEAST_TURNING = 0.05  # of the change from view to view; the rest is a shift, which another axis would explain
_TINY = 1e-30


def guessed_angles(sinogram: np.ndarray, fan: bool, sigma: float) -> np.ndarray:
    """Even steps from 0 in degrees, over half a turn or a full one; a warning says if they are not the usual ones.

    `sigma` is the noise of one value.
    """
    from scipy.ndimage import gaussian_filter1d

    views, bins = sinogram.shape
    usual_arc = 360 if fan else 180
    if views < _FEWEST_VIEWS or bins < _FEWEST_BINS:
        return np.arange(views) * usual_arc / views

    width = max(1, bins / _SMOOTHED_PARTS)
    smooth = gaussian_filter1d(sinogram.astype(float), width)
    if fan:
        arc = 360
        includes_end = _ends_as_it_began(smooth)
    elif _turns_fully(smooth):
        arc = 360
        includes_end = 2 * _half_turn_in_views(smooth) < views - 1 / 2
    else:
        arc = 180
        includes_end = _ends_mirrored(smooth, sigma, width)

    if includes_end:
        message = f"The last view repeats the first, so the angles are taken as 0 to {arc}° with both ends"
        note("angles-guessed", f"{message}; give the angles if they are not.")
    elif arc != usual_arc:
        message = "The views repeat halfway, so they are taken as a full turn; give the angles if they are not."
        note("angles-guessed", message)
    return np.arange(views) * arc / (views - includes_end)


def is_full_turn(degrees: np.ndarray) -> bool:
    in_turn = np.sort(degrees % 360)
    gaps = np.diff(in_turn, append=in_turn[0] + 360)
    usual = np.median(gaps[gaps > gaps.mean() / 100])  # a view that repeats another is no step
    return bool(gaps.max() < min(max(FULL_TURN_GAP * usual, _BRIDGED_GAP), 180))


def is_even_turn(degrees: np.ndarray) -> bool:
    """Whether the views are spread so evenly over a full turn that their mean favours no direction."""
    harmonics = np.exp(1j * np.outer(_ODD_HARMONICS, np.deg2rad(degrees)))
    return bool(abs(harmonics.mean(1)).max() < _MOST_UNEVENNESS)


def at_angles(sinogram: np.ndarray, degrees: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A full turn, interpolated to the `wanted` angles: a column of them, or one for each ray."""
    wanted = np.broadcast_to(wanted, (len(wanted), sinogram.shape[1]))
    pairs = zip(wanted.T, sinogram.T, strict=True)
    return np.stack([np.interp(angles, degrees, column, period=360) for angles, column in pairs], axis=1)


def mirror_costs(views: np.ndarray, opposites: np.ndarray) -> np.ndarray:
    """How the pairs differ if one is mirrored about 0, ½, 1, ... bins: 0 for not at all, 1 if unrelated.

    It is measured against what changes from view to view, since circles match at any angle.
    """
    bins = views.shape[1]
    # Mirroring takes bin i to bin 2·axis − i, so the products for all axes are one convolution.
    spectrum = (np.fft.rfft(views, 2 * bins) * np.fft.rfft(opposites, 2 * bins)).sum(0)
    products = np.fft.irfft(spectrum)[:-1]
    overlap = np.ones(bins)
    differences = np.convolve((views**2 + opposites**2).sum(0), overlap) - 2 * products
    change = np.convolve(len(views) * (views.var(0) + opposites.var(0)), overlap)
    least = _LEAST_ENERGY * change.mean() + _TINY
    costs = (differences + least) / (change + least)
    costs[: _NARROWEST_OVERLAP - 1] = 1
    costs[1 - _NARROWEST_OVERLAP :] = 1
    return costs


def _turns_fully(smooth: np.ndarray) -> bool:
    views = len(smooth)
    lag = views // 2
    cost = min(mirror_costs(smooth[:-each], smooth[each:]).min() for each in (lag - 1, lag))
    # Only a full turn runs on from its last view into its first.
    runs_on = np.square(smooth[-1] - smooth[0]).mean() < smooth.var(0).mean() + 2 * np.square(np.diff(smooth.T)).mean()
    if cost > MIRROR_COST or not runs_on:
        return False
    repeats_unmirrored = np.square(smooth[:-lag] - smooth[lag:]).mean() < 2 * MIRROR_COST * smooth.var(0).mean()
    return not repeats_unmirrored or _is_oblong(smooth)


def _is_oblong(smooth: np.ndarray) -> bool:
    """Half a turn of a centred square repeats just as a full one of an ellipse does, but its views are equally wide."""
    mass = (smooth - smooth.min()).clip(min=_TINY)
    positions = np.arange(smooth.shape[1])
    middle = mass.sum(0) @ positions / mass.sum()
    widths = mass @ (positions - middle) ** 2 / mass.sum(1)
    return bool(widths.std() > _PULSING * widths.mean())


def _half_turn_in_views(smooth: np.ndarray) -> float:
    """The lag, near half of the views, at which they mirror each other best."""
    lag = len(smooth) // 2
    pairs = len(smooth) - lag - 1
    changes = smooth - smooth.mean(0)
    costs = np.stack([mirror_costs(changes[:pairs], changes[each : each + pairs]) for each in (lag - 1, lag, lag + 1)])
    # A wrong lag is partly made up for by another axis, so each gets its own best, between the bins.
    near = int(costs.sum(0).argmin())
    first = max(near - _AXIS_PLAY, 0)
    return lag + vertex(*(_least(each[first : near + _AXIS_PLAY + 1]) for each in costs))


def _least(costs: np.ndarray) -> float:
    """The bottom of the parabola about the least of them."""
    best = int(np.clip(costs.argmin(), 1, len(costs) - 2))
    before, at, after = costs[best - 1 : best + 2]
    return float(at - (before - after) * vertex(before, at, after) / 4)


def _ends_as_it_began(views: np.ndarray) -> bool:
    """Whether the last view is much closer to the first than each is to its neighbour."""

    def distance(*pairs: tuple[int, int]) -> float:
        return float(np.mean([np.square(views[one] - views[other]).mean() for one, other in pairs]))

    one_step = distance((0, 1), (-1, -2))
    two_steps = distance((0, 2), (-1, -3))
    if two_steps < _LEAST_GROWTH * one_step:  # it is only noise
        return False
    gap = distance((0, -1))
    if gap > _SAME_VIEW * min(distance((0, 1)), distance((-1, -2))):
        return False
    # Between repeats the gap is noise, which cancels in the growth. With few values, a small gap may be chance.
    growth = two_steps - one_step
    if growth * views.shape[1] < _NOISE_MARGIN * gap:
        return False
    # If the last repeats the first, each is also a step from the other's neighbour, and not two.
    return distance((0, -2), (1, -1)) < one_step + _NEARER_ONE_STEP * growth


def _ends_mirrored(smooth: np.ndarray, sigma: float, width: float) -> bool:
    """Whether the last view of half a turn mirrors the first. The views were smoothed over `width` bins.

    Mirrored, the first views go on from the last. The pairs about that seam are then 0, 2, 4, ... steps apart if the
    end is included, and else 1, 3, 5, ... The outer pairs show what turning changes, and the inner ones are measured
    along that alone, which leaves out nearly all of their noise.
    """
    from scipy.ndimage import gaussian_filter1d, map_coordinates

    inner = max(2, len(smooth) // _NEAR_PARTS)
    pairs = 2 * inner + 1
    bins = np.arange(smooth.shape[1])
    opposite = _twice_the_axis(smooth[0], smooth[-1]) - bins
    is_seen = (opposite >= 0) & (opposite <= bins[-1])
    after = np.stack([map_coordinates(view, [opposite[is_seen]], mode="nearest") for view in smooth[:pairs]])
    before = smooth[: -pairs - 1 : -1, is_seen]
    differences = after - before

    change = differences[inner:].mean(0)
    slope = np.gradient(after[0] + before[0])
    harmless = np.stack([slope, np.ones_like(slope)], axis=1)  # what another axis, or another flux, would change
    turning = change - harmless @ np.linalg.lstsq(harmless, change)[0]
    if np.linalg.norm(turning) <= _LEAST_TURNING * np.linalg.norm(change):
        return False

    line_fit = np.linalg.pinv(np.vander(2.0 * np.arange(inner), 2))
    one_step, seam = line_fit @ differences[:inner] @ turning
    error_of_a_pair = 2**0.5 * sigma * np.linalg.norm(gaussian_filter1d(turning, width))
    error = error_of_a_pair * np.linalg.norm(line_fit[0] - line_fit[1])
    sigmas = _SIGMAS_IF_ROUND if (len(smooth) - 1) % _ROUND == 0 else _SEAM_SIGMAS
    return bool(seam < one_step / 2 and one_step > 0 and one_step - seam > sigmas * error)


def _twice_the_axis(view: np.ndarray, opposite: np.ndarray) -> float:
    """About which they mirror each other best, over half the detector or more."""
    ones = np.ones(len(view))
    squares = np.convolve(view**2 + opposite**2, ones) - 2 * np.convolve(view, opposite)
    costs = squares / np.convolve(ones, ones)
    first = len(view) // 2
    best = first + int(costs[first:-first].argmin())
    return best + vertex(*squares[best - 1 : best + 2])
