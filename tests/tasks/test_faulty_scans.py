"""CT data as scanners deliver them. The scans are closed-form projections of discs, so no projector made them."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch

import pnp
from lab.fit.volumes import body, exact_projections
from pnp import io
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units
from pnp.cli import main
from pnp.io.ct.projections import PROJECTIONS_ON_THEIR_SIDE, SINOGRAMS, Frames, Projections
from pnp.noise.models import Noise
from pnp.operators import Radon
from pnp.priors.base import Denoiser
from pnp.tasks.ct import slice as stages
from pnp.tasks.ct import validation
from pnp.tasks.ct.air_prior import InTheMiddle, share_with_matter
from pnp.tasks.ct.geometry.rotation import find_axis
from pnp.tasks.ct.model_errors import Whitened
from pnp.tasks.ct.options import ScanOptions
from pnp.tasks.ct.preprocess.corrections import Corrections
from pnp.tasks.ct.preprocess.layout import arrange
from pnp.tasks.ct.preprocess.scan_order import holds_counts
from pnp.tasks.ct.preprocess.sinogram import in_degrees
from pnp.tasks.ct.rule import Slice

pytestmark = pytest.mark.filterwarnings("ignore::pnp.InputWarning")

BINS = 64
HALF_TURN = np.arange(0, 180, 3.0)
FULL_TURN = np.arange(0, 360, 4.0)
DISCS = ((1, -2, 24, 0.02), (9, 6, 7, 0.03), (-11, -4, 5, -0.015))  # x, y, radius, attenuation


def project(degrees=HALF_TURN, discs=DISCS, bins=BINS, center=None, source=None):
    """Each bin is the mean of four rays."""
    center = (bins - 1) / 2 if center is None else center
    offset = (np.arange(4 * bins) - 1.5) / 4 - center
    angle = np.deg2rad(degrees)[:, None]
    if source:
        angle, offset = angle - np.arctan(offset / source), source * np.sin(np.arctan(offset / source))
    total = 0
    for x, y, radius, value in discs:
        distance = offset - x * np.cos(angle) - y * np.sin(angle)
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - distance**2, 0))
    return total.reshape(len(degrees), bins, 4).mean(2)


def truth(discs=DISCS, side=BINS):
    rows, columns = (np.indices((4 * side, 4 * side)) - (4 * side - 1) / 2) / 4
    fine = sum(value * (np.hypot(columns - x, rows + y) < radius) for x, y, radius, value in discs)
    return fine.reshape(side, 4, side, 4).mean((1, 3))


def noisy(y, sigma=0.005, seed=0):
    return np.random.default_rng(seed).normal(y, sigma)


def counted(y, flux=20000):
    return np.random.default_rng(0).poisson(flux * np.exp(-y)).astype(float)


def error(image, expected):
    return np.linalg.norm(image - expected) / np.linalg.norm(expected)


def fbp(y, angles=HALF_TURN, **options):
    return pnp.ct(y, angles, solver="fbp", **options)


def projections(degrees=HALF_TURN, rows=24):
    """(views, rows, columns) of an object that narrows upwards."""
    scales = np.linspace(0.6, 1, rows)
    return noisy(np.stack([project(degrees, np.multiply(DISCS, [s, s, s, 1])) for s in scales], 1))


def with_values(where, value):
    def spoil(y):
        y[where] = value(y[where]) if callable(value) else value
        return y

    return spoil


SCATTERED = np.random.default_rng(1).random((len(HALF_TURN), BINS)) < 0.004
FAULTS = {
    "zingers": ("spots", with_values(SCATTERED, -2.0)),
    "wide spots": ("spots", with_values(SCATTERED | np.roll(SCATTERED, 1, 1), lambda y: y - 1)),
    "a blotch": ("spots", with_values(np.s_[[7, 7, 7, 7, 7, 40], [20, 21, 22, 23, 24, 9]], lambda y: y - 1)),
    "dark readings": ("spots", with_values(SCATTERED, lambda y: y + 6)),
    "a dead column": ("columns", with_values(np.s_[:, 40], 9.0)),
    "a partly dead column": ("columns", with_values(np.s_[10:25, 40], lambda y: y + 3)),
    "a faltering column": ("columns", with_values(np.s_[20:40, 24], lambda y: y - 0.15)),
    "a stuck band": ("columns", with_values(np.s_[:, 38:43], 0.0)),
    "a closed shutter": ("views", with_values(np.s_[20:23], lambda y: y + 6)),
    "blank frames": ("views", with_values(np.s_[[0, 31]], 0.0)),
    "a pillar": ("views", with_values(np.s_[40:43, :30], lambda y: y + 2)),
    "raised air": ("air", lambda y: y + 0.1),
    "lowered air": ("air", lambda y: y - 0.2),
    "tilted air": ("air", lambda y: y + np.linspace(0, 0.06, BINS)),
    "a fading beam": ("drift", lambda y: y + np.linspace(-0.1, 0.1, len(y))[:, None]),
    "a flickering beam": ("drift", lambda y: y + noisy(np.zeros((len(y), 1)), 0.05)),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_corrected_and_reported_unless_that_is_turned_off(name):
    step, spoil = FAULTS[name]
    clean = fbp(noisy(project()), center=31.5).image
    y = spoil(noisy(project()))
    with pytest.warns(pnp.InputWarning, match="corrected"):
        result = fbp(y, center=31.5)
    left_alone = fbp(y, center=31.5, skip="all")
    assert step in result.settings["corrections"] and not left_alone.settings["corrections"]
    assert step not in fbp(y, center=31.5, skip=[step]).settings["corrections"]
    most = 0.1 if step == "views" else 0.06  # a gap in the views leaves streaks
    assert error(result.image, clean) < min(most, 0.6 * error(left_alone.image, clean))
    assert fbp(y).settings["center"] == pytest.approx(31.5, abs=0.15)


LOOKALIKES = {
    "discs": DISCS,
    "a centred disc": ((0, 0, 25, 0.02),),
    "a thin tube": ((0, 0, 25, 0.1), (0, 0, 24, -0.1)),
    "a tube nearly centred": ((1, 0.5, 25, 0.05), (1, 0.5, 22, -0.05)),
    "a pore": ((0, 0, 25, 0.02), (9, 7, 1, -0.02)),
    "a wire": ((12, 5, 0.8, 0.5),),
    "a wire on the axis": ((0, 0, 0.8, 0.5), (3, 3, 20, 0.005)),
    "a wide object": ((4, 0, 70, 0.01), (9, 6, 7, 0.03)),
    "a wide centred object": ((0, 0, 60, 0.01), (9, 6, 4, 0.2)),
}


@pytest.mark.parametrize("sigma", [0, 0.003, 0.03])
@pytest.mark.parametrize("name", LOOKALIKES)
def test_sound_data_are_left_alone(name, sigma):
    for angles in (HALF_TURN, HALF_TURN[::4], FULL_TURN):
        with warnings.catch_warnings(action="error"):
            result = fbp(noisy(project(angles, LOOKALIKES[name]), sigma), angles, center=31.5)
        assert result.settings["corrections"] == {}


def test_stripes_are_removed_where_they_are_found():
    angles = np.arange(0, 180, 1.0)
    y = noisy(project(angles))
    striped = y + noisy(np.zeros(BINS), 0.015, seed=3)
    clean, kept = (fbp(each, angles, center=31.5, rings=False).image for each in (y, striped))
    result = fbp(striped, angles, center=31.5)
    assert "stripes" in result.settings["corrections"]
    assert error(result.image, clean) < 0.8 * error(kept, clean)


def test_values_with_no_reading_have_no_say_and_no_gradient():
    y = torch.tensor(noisy(project()))
    y[5, 30:33], y[9, 20] = torch.inf, torch.nan
    y.requires_grad_()
    result = pnp.ct(y, HALF_TURN, prior="tv", solver="admm", iterations=10)
    result.image.sum().backward()
    assert error(result.image.detach().numpy(), truth()) < 0.08
    assert y.grad[5, 31] == y.grad[9, 20] == 0 and y.grad[6, 31] != 0 and y.grad.isfinite().all()
    with pytest.raises(pnp.InputError, match="NaN or infinite"):
        pnp.ct(np.full((20, 20), np.nan))


def test_rays_are_weighted_by_their_photons():
    discs = ((1, -2, 26, 0.01), (9, 6, 6, 0.35), (-11, -4, 5, 0.01))
    counts = counted(project(discs=discs), flux=5000)
    weighted, plain = (pnp.ct(counts, HALF_TURN, center=31.5, prior="tv", skip=skip) for skip in ((), "weights"))
    assert weighted.settings["photon_weights"] and not plain.settings["photon_weights"]
    faint = truth(discs) < 0.03
    assert error(weighted.image[faint], truth(discs)[faint]) < 0.9 * error(plain.image[faint], truth(discs)[faint])


def test_metal_that_starves_the_rays_is_doubted():
    metal = ((1, -2, 26, 0.01), (9, 6, 6, 1.2))
    assert "no photons" in fbp(counted(project(discs=metal)), center=31.5).doubts[0]
    assert not fbp(counted(project()), center=31.5).doubts


def test_beam_hardening_is_not_taken_for_noise():
    discs = ((-13, 0, 8, 0.12), (13, 4, 8, 0.12), (0, 17, 5, 0.012))
    hardened = np.log1p(project(FULL_TURN, discs))
    result = pnp.ct(noisy(hardened, 0.003), FULL_TURN, center=31.5)
    assert result.settings["sigma"] < 6 * 0.003
    rod, ring = (truth(((0, 17, radius, 1),)) for radius in (3, 8))
    around = (ring - truth(((0, 17, 6, 1),))) > 0.5
    assert result.image[rod > 0.5].mean() - result.image[around].mean() > 0.006


def test_the_weight_is_tried_once_for_a_scan(monkeypatch):
    tried = []

    def counted_trial(whole, choices):
        tried.append(whole)
        return validation.Excess(3)

    monkeypatch.setattr(stages, "best_excess", counted_trial)
    y = noisy(np.log1p(project(discs=((-13, 0, 8, 0.12), (13, 4, 8, 0.12))) * [[[1]], [[1.1]], [[0.9]]]))
    settings = pnp.ct(y, HALF_TURN, center=31.5, iterations=1).settings
    assert len(tried) == 1
    np.testing.assert_allclose(settings["sigma"], 3 * np.array(settings["noise_floor"]), rtol=1e-5)


def test_a_prior_that_loses_to_back_projection_is_doubted():
    y = noisy(np.log1p(project(discs=((-13, 0, 8, 0.12), (13, 4, 8, 0.12)))))
    result = pnp.ct(y, HALF_TURN, center=31.5, prior=lambda x, sigma: x.roll(4, -1))
    assert "back-projection" in result.doubts[0]


def test_the_filter_against_smooth_errors_has_an_exact_adjoint():
    A = Whitened(Radon((12, 12), HALF_TURN[::6], 15), knee=0.2)
    x, y = torch.tensor(noisy(np.zeros(A.shape))), torch.tensor(noisy(np.zeros(A.out_shape), seed=1))
    assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-10)


def test_only_air_is_denoised_coarsely():
    y = noisy(project(discs=((20, 0, 40, 0.01),), bins=300))
    assert share_with_matter(Radon((300, 300), HALF_TURN, 300), y) == pytest.approx(2 * (60 + 24) / 300, abs=0.03)
    assert share_with_matter(Radon((300, 300), HALF_TURN, 300), y + project(discs=((0, 0, 140, 2e-4),), bins=300)) == 1

    x = torch.tensor(noisy(np.ones((1, 1, 40, 40)), 0.1))
    result = InTheMiddle(Denoiser(lambda x, sigma: x), 0.5).shrink(x, 0.01)
    assert torch.equal(result[..., 10:30, 10:30], x[..., 10:30, 10:30])
    assert result[..., :10, :].std() < 0.03 and result.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("center", "source"), [(4.3, None), (34.6, None), (5.2, 150)])
def test_an_axis_near_the_detectors_end_doubles_the_field(center, source):
    y = noisy(project(FULL_TURN, bins=40, center=center, source=source))
    fan = {"source_distance": source, "detector_distance": source}
    for solver, most in (("fbp", 0.16), ("ncs", 0.08)):
        result = pnp.ct(y, FULL_TURN, solver=solver, prior="tv", **fan)
        assert result.settings["center"] == pytest.approx(center, abs=0.2)
        assert len(result.image) >= 68
        assert error(result.image, truth(side=len(result.image))) < most


@pytest.mark.parametrize("solver", ["fbp", "ncs"])
def test_a_wide_object_has_no_bright_rim(solver):
    discs = ((3, 0, 48, 0.01), (5, 4, 6, 0.01))
    image = pnp.ct(noisy(project(discs=discs, bins=48)), HALF_TURN, center=23.5, solver=solver, prior="tv").image
    radius = np.hypot(*np.indices(image.shape) - 23.5)
    assert image[(radius > 21) & (radius < 24)].mean() == pytest.approx(0.01, rel=0.12)
    assert error(image[radius < 24], truth(discs, 48)[radius < 24]) < 0.15


@pytest.mark.parametrize("views", [40, 91])
@pytest.mark.parametrize("includes_end", [False, True])
@pytest.mark.parametrize(("arc", "source"), [(180, None), (360, None), (360, 100)])
def test_the_arc_and_its_end_are_told_from_the_views(arc, source, includes_end, views):
    angles = np.linspace(0, arc, views, endpoint=includes_end)
    y = noisy(project(angles + 20, center=33.3, source=source), 0.003)
    np.testing.assert_allclose(in_degrees(None, y, fan=bool(source)), angles)


@pytest.mark.parametrize("sigma", [0.003, 0.01, 0.03])
@pytest.mark.parametrize("bins", [33, 49, 96])
def test_noise_is_not_taken_for_an_included_end(bins, sigma):
    angles = np.arange(0, 180, 4.5)
    scale = bins / BINS
    y = project(angles, np.multiply(DISCS, [scale, scale, scale, 1 / scale]), bins)
    for seed in range(40):
        np.testing.assert_allclose(in_degrees(None, noisy(y, sigma, seed), False), angles)


@pytest.mark.parametrize(("views", "sigma"), [(47, 0.01), (61, 0.01), (181, 0.005)])
def test_the_end_of_half_a_turn_is_told_under_noise(views, sigma):
    for includes_end in (False, True):
        angles = np.linspace(0, 180, views, endpoint=includes_end)
        y = project(angles + 20, np.multiply(DISCS, [2, 2, 2, 0.5]), 2 * BINS, center=61.2)
        are_right = [np.allclose(in_degrees(None, noisy(y, sigma, seed), False), angles) for seed in range(20)]
        assert sum(are_right) >= 18


def test_symmetry_is_no_full_turn():
    four = [(x, y, 6, 0.05) for x, y in ((15, 0), (0, 15), (-15, 0), (0, -15))]
    np.testing.assert_allclose(in_degrees(None, noisy(project(discs=four)), False), HALF_TURN)
    np.testing.assert_allclose(in_degrees(None, noisy(project(FULL_TURN, four[::2])), False), FULL_TURN)
    np.testing.assert_allclose(in_degrees(None, noisy(project(FULL_TURN, bins=40, center=5)), False), FULL_TURN)


@pytest.mark.parametrize("angles", [FULL_TURN, np.linspace(0, 180, 61)], ids=["full turn", "both ends"])
def test_beam_hardening_does_not_move_the_axis_where_there_are_opposite_views(angles):
    y = np.log1p(project(angles, ((-13, 0, 8, 0.3), (13, 9, 5, 0.1)), center=30.2))
    assert find_axis(noisy(y), angles) == pytest.approx(30.2, abs=0.1)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("axes", "words"),
    [((1, 0, 2), None), ((0, 1, 2), "60 projections"), ((0, 2, 1), "horizontal"), ((1, 2, 0), "transposed")],
)
def test_a_stack_is_read_in_any_order_with_no_angles(axes, words, raw):
    y = projections()
    expected = fbp(y.swapaxes(0, 1), layout="sinograms").image
    if raw:
        y = 9000 * np.exp(-y)
    with warnings.catch_warnings(record=True, action="always") as heard:
        image = fbp(y.transpose(axes), None).image
    said = " ".join(str(each.message) for each in heard)
    assert error(image, expected) < 0.03
    assert ("as counts" in said) == raw and (words or "") in said and bool(said) == bool(words or raw)


@pytest.mark.parametrize("bins", [64, 96, 128, 256])
@pytest.mark.parametrize("scale", [None, 1000, 50000])
def test_a_tube_that_fills_the_detector_is_not_taken_for_counts(bins, scale):
    half = bins / 2
    for radius in (*np.arange(0.96, 1.2, 0.02), 1.3, 2):
        for shift, core in ((0, 0), (0, 0.15), (0.02, 0.15)):
            tube = ((shift, 0, radius, 1), (shift, 0, radius - 0.1, -1), (0, 0, 0.5, core))
            y = noisy(project(discs=np.multiply(tube, [half, half, half, 1 / half]), bins=bins), 0.002)
            if scale:
                y = np.round(scale * y)
            assert not holds_counts(y[None]), (radius, shift, core)


@pytest.mark.parametrize(("radius", "center"), [(90, None), (117, None), (150, 40)])
def test_counts_with_a_little_air_are_recognised(radius, center):
    assert holds_counts(counted(project(discs=((0, 0, radius, 0.005),), bins=256, center=center), 2000)[None])


def test_counts_with_no_air_get_a_warning():
    with pytest.warns(pnp.InputWarning, match="give values='counts'"):
        fbp(counted(project(discs=((0, 0, 60, 0.005),))), center=31.5)


@pytest.mark.parametrize("name", ["neutron_360_stripes.tif", "cylinder", "tooth.h5", "diamond_pin.nxs"])
def test_measured_counts_are_recognised_with_no_flats(reference, name):
    with io.open_scan(reference / "ct" / name) as scan:
        assert arrange(replace(scan.projections, darks=None, flats=None), None, ScanOptions()).holds_counts


def test_a_measured_scan_on_its_side_is_recognised(reference):
    with io.open_scan(reference / "ct/cylinder") as scan, pytest.warns(pnp.InputWarning, match="horizontal"):
        cone = ScanOptions(beam="cone", source_distance=309, detector_distance=458)
        assert arrange(scan.projections, None, cone).projections.data.axes == PROJECTIONS_ON_THEIR_SIDE


CONE = ScanOptions(beam="cone", source_distance=210, detector_distance=554)


def check_both_orders_of_a_cone(y, angles=None):
    with warnings.catch_warnings(action="error"):
        assert arrange(Projections(Frames.of(y, SINOGRAMS)), angles, CONE).projections.shape == y.shape
    with pytest.warns(pnp.InputWarning, match=f"{y.shape[1]} sinograms"):
        swapped = arrange(Projections(Frames.of(y.swapaxes(0, 1), SINOGRAMS)), angles, CONE)
    np.testing.assert_array_equal(swapped.projections.read([3]).data[:, 0], y[:, 3])


@pytest.mark.parametrize("distance", [60, 200])
def test_a_cone_that_cuts_its_object_off_is_read_in_either_order(distance):
    parts = body(np.random.default_rng(0), 48, inclusions=8)
    lengths = {"source_distance": distance, "detector_distance": distance, "bin_size": 1}
    check_both_orders_of_a_cone(noisy(exact_projections(parts, FULL_TURN[::2], (32, 32), None, **lengths), 0.1))


@pytest.mark.parametrize("air", [0, 0.2])
def test_a_plate_across_some_rows_of_a_cone_is_not_air(air):
    stack = np.tile(project(FULL_TURN) + air, (24, 1, 1))
    stack[10:] += 0.4
    corrections = Corrections(noisy(stack), skip=()).mend(31.5, faint_air=0.04)
    assert corrections.steps.get("air", 0) == pytest.approx(air, abs=0.01)


@pytest.mark.parametrize("angles", [None, FULL_TURN], ids=["no angles", "angles"])
def test_a_cone_is_read_in_either_order(angles):
    check_both_orders_of_a_cone(projections(FULL_TURN), angles)


def test_a_small_object_far_from_the_axis_stays_projections():
    radii = np.sqrt(np.maximum(25 - (np.arange(32) - 18) ** 2, 0))
    y = noisy(np.stack([project(FULL_TURN, ((22, 0, radius, 0.1),), source=100) for radius in radii], 1), 0.003)
    with warnings.catch_warnings(action="error"):
        assert arrange(Projections(Frames.of(y, SINOGRAMS)), None, CONE).projections.shape == y.shape


def test_a_cone_whose_order_is_unclear_gets_a_warning(reference):
    with io.open_scan(reference / "ct/cylinder") as scan:
        y = scan.projections.data.read(range(175)).transpose(2, 0, 1)
    with pytest.warns(pnp.InputWarning, match="layout="):
        arrange(Projections(Frames.of(y, SINOGRAMS)), None, CONE)


def test_a_measured_cone_is_read_in_either_order(reference):
    check_both_orders_of_a_cone(np.load(reference / "ct/walnut.npz")["projections"])


def test_what_is_guessed_can_be_stated():
    y = projections()
    assert fbp(y, None, layout="sinograms", center=31.5).image.shape == (60, 64, 64)
    assert fbp(y, axis="horizontal", center=11.5).image.shape == (64, 24, 24)
    counts = counted(project())
    assert fbp(counts, values="integrals", center=31.5, skip="all").image.min() < -100
    assert error(fbp(counts + 50, flats=np.full((3, BINS), 20050), darks=np.full(BINS, 50)).image, truth()) < 0.15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"skip": "zingers"}, "choose among spots"),
        ({"beam": "cone"}, "needs the source distance"),
        ({"beam": "cone", "source_distance": 99, "detector_distance": 199}, "needs projections"),
        ({"tilt": 60}, "under 45 degrees"),
        ({"direction": 2}, "1 or -1"),
        ({"layout": "rows"}, "projections, sinograms"),
        ({"bin": 50}, "too few to bin"),
        ({"flats": np.ones(9)}, "crop them alike"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, words):
    with pytest.raises(pnp.InputError, match=words):
        fbp(project(), **options)


def test_binning_keeps_the_axis_and_the_lengths_in_the_scans_own_bins():
    y = noisy(project(FULL_TURN, center=33.0, source=100))
    result = fbp(y, FULL_TURN, bin=2, source_distance=50, detector_distance=100, bin_size=1)
    assert result.settings["center"] == pytest.approx(33.0, abs=0.2) and result.settings["voxel_size"] == 1
    assert error(result.image, 2 * truth().reshape(32, 2, 32, 2).mean((1, 3))) < 0.15


def write_folder(folder, pattern, frames):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(folder / pattern.format(number + 1), frame.astype("u2"))


def test_a_folder_becomes_one_volume_and_sinograms_stay_a_batch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / "scan", "p{}.tif", counted(projections(rows=3)))
    assert main(["ct", "scan", "--solver", "fbp", "-o", "bare.npy"]) == 0
    write_folder(tmp_path / "scan", "flat{}.tif", np.full((2, 3, BINS), 20000))
    assert main(["ct", "scan", "--solver", "fbp", "--slices", "2", "-o", "out/"]) == 0
    assert error(tifffile.imread("out/scan.tif"), truth()) < 0.15 > error(np.load("bare.npy")[2], truth())

    write_folder(tmp_path / "sinograms", "s{}.tif", [1000 * project()] * 3)
    assert main(["ct", "sinograms", "--solver", "fbp", "-o", "batch/"]) == 0
    assert len(list((tmp_path / "batch").glob("*.tif"))) == 3


def test_a_nikon_scan_becomes_a_volume_with_its_voxel_size(tmp_path, capsys):
    # A ball of radius 10 voxels, 4 from the axis, by the distance of each ray from its middle.
    angle = np.deg2rad(np.arange(0, 360, 10))[:, None, None]
    up, across = np.indices((32, 40)) - np.array([15.5, 19.5])[:, None, None]
    ray = np.stack(np.broadcast_arrays(across, 100 + 0 * angle, up), -1)
    middle = np.stack([4 * np.cos(angle), 100 - 4 * np.sin(angle), 0 * angle], -1)
    distance = np.linalg.norm(np.cross(middle, ray), axis=-1) / np.linalg.norm(ray, axis=-1)
    counts = counted(0.1 * np.sqrt(np.maximum(100 - distance**2, 0)), 60000)
    counts[7] = 0
    write_folder(tmp_path / "scan", "ball_{:04}.tif", counts)
    header = "Name=ball SrcToObject=50 SrcToDetector=200 DetectorPixelSizeX=2 WhiteLevel=60000 Projections=36"
    (tmp_path / "scan/ball.xtekct").write_text(header.replace(" ", "\n"))

    line = f"ct {tmp_path}/scan --bin 2 --solver fbp --direction 1 --json -o {tmp_path}/out.tif"
    assert main(line.split()) == 0
    settings = json.loads(capsys.readouterr().out)["settings"]
    volume = io.read_image(tmp_path / "out.tif")
    assert settings["center"] == pytest.approx(19.5, abs=0.3) and settings["corrections"]["views"] == 1
    assert (volume.pixels.shape, volume.spacing, volume.unit) == ((16, 20, 20), (1, 1, 1), "mm")
    assert volume.pixels[7:9, 9:11, 11:13].mean() == pytest.approx(0.1, rel=0.05)


def test_an_outline_that_nears_the_detectors_end_is_no_faulty_column():
    y = noisy(project(FULL_TURN, discs=((3, 0, 7, 0.1),), bins=24), sigma=0.001)
    assert "columns" not in Corrections(y[None].copy(), ()).mend(11.5).steps
    y[:, -1] += 2
    assert Corrections(y[None], ()).mend(11.5).steps["columns"] == 1


@pytest.mark.parametrize("length", [10, 18, 30])
def test_a_long_bright_track_has_no_say(length):
    y = noisy(project(discs=((2, -3, 55, 0.01),), bins=128))
    y[20, 50 : 50 + length] -= 0.5
    valid = Corrections(y[None], ()).mend(63.5).valid[0]
    assert not valid[20, 50 : 50 + length].any()
    assert (~valid).sum() <= length + 2


def test_a_gap_that_opens_in_one_view_is_no_track():
    y = noisy(project(discs=((2, -3, 55, 0.01),), bins=128))
    y[20, 50:68] -= 0.5
    y[20, 32:50] += 0.25
    y[20, 68:86] += 0.25
    assert Corrections(y[None], ()).mend(63.5).valid[0, 20, 53:65].all()


@pytest.mark.parametrize(("error", "is_doubted"), [(0.3, False), (3, True)])
def test_an_untried_slice_is_not_doubted_for_small_errors_in_bright_rays(error, is_doubted):
    A = Radon((32, 32), HALF_TURN, 32)
    image = torch.tensor(truth(((0, 0, 6, 1),), side=32)[None]).float()
    y = torch.tensor(noisy(A(image).numpy(), sigma=error)).float()
    photons = torch.where(A(image) > 0, 1.0, 5.0)
    problem = stages.Problem(Slice(A, y, image, None, Noise(0.3), photons=photons), Units(0, 1), 32, 0.3, False, ())
    as_lead, as_other = (
        stages.restore(problem, stages.Estimates(), Choices(prior="tv"), is_lead, ScanOptions())
        for is_lead in (True, False)
    )
    assert "misses the data" in as_lead.doubts[0]
    assert bool(as_other.doubts) == is_doubted
