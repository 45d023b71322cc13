"""What a scan leaves unsaid. The scans are closed-form projections of ellipsoids, so no projector of ours made them."""

import math
import tracemalloc

import numpy as np
import pytest
import torch

import pnp
from lab.benchmark.sweep import solids
from lab.benchmark.sweep.solids import Scanner, Solid
from pnp.tasks.ct.geometry.axis import shown_axis
from pnp.tasks.ct.geometry.lean import line_through
from pnp.tasks.ct.preprocess.corrections import Corrections
from pnp.tasks.ct.preprocess.scan_faults import Spikes

pytestmark = pytest.mark.filterwarnings("ignore::pnp.InputWarning")

HALF_TURN = np.arange(0, 180, 3.0)
FULL_TURN = np.arange(0, 360, 4.0)
FAN = {"source_distance": 120, "detector_distance": 120}


def rod(density, x, y, radius, half_height=1e4, z=0):
    return Solid(density, (x, y, z), (radius, radius, half_height))


BODY = [rod(0.02, 1, -2, 19), rod(0.03, 8, 5, 5), rod(-0.015, -9, -4, 4), rod(0.04, -3, 10, 2)]


def measured(parts=BODY, degrees=HALF_TURN, rows=1, bins=56, center=26.8, **scanner):
    exact = solids.project(parts, Scanner(degrees, rows, bins, center, **scanner))
    y = np.random.default_rng(0).normal(exact, 0.003).astype(np.float32)
    return y if rows > 1 else y[:, 0]


def fbp(y, angles=None, **options):
    return pnp.ct(y, angles, solver="fbp", **options)


def error(result, parts=BODY, rows=1):
    truth = solids.slices(parts, rows, result.image.shape[-1]).squeeze()
    return np.linalg.norm(np.asarray(result.image) - truth) / np.linalg.norm(truth)


def doubts(result):
    return {each.code for each in result.diagnostics if each.severity == "doubt"}


@pytest.mark.parametrize("z", [-13.5, 2.5, 12.5])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)], ids=["projections", "sinograms"])
def test_the_axis_is_found_on_the_few_slices_that_hold_the_object(z, order):
    flake = [each._replace(centre=(*each.centre[:2], z), radii=(*each.radii[:2], 0.9)) for each in BODY]
    result = fbp(measured(flake, rows=32, center=30.4).transpose(order), HALF_TURN)
    assert result.settings["center"] == pytest.approx(30.4, abs=0.1)


def test_rows_outside_the_beam_do_not_pass_for_the_object():
    flux = np.where(np.arange(24) < 20, 3.0, 20000)[:, None] * np.ones(56)
    counts = np.random.default_rng(0).poisson(flux * np.exp(-measured(rows=24, center=30.4)))
    assert fbp(counts, HALF_TURN, flats=flux).settings["center"] == pytest.approx(30.4, abs=0.1)


@pytest.mark.parametrize("lean", [-4, 0, 2])
@pytest.mark.parametrize(("degrees", "beam"), [(HALF_TURN, {}), (FULL_TURN, {}), (FULL_TURN, FAN)])
def test_a_leaning_axis_is_found_and_undone(degrees, beam, lean):
    parts = [*BODY, rod(0.1, 16, 14, 3, half_height=3, z=5)]
    y = measured(parts, degrees, rows=40, lean=lean, source=beam.get("source_distance", math.inf))
    result = fbp(y, degrees, **beam)
    assert result.settings["tilt"] == pytest.approx(lean, abs=0.3 * bool(lean))
    assert result.settings["center"] == pytest.approx(26.8, abs=0.1)
    assert error(result, parts, 40) < 0.18
    stated = fbp(y, degrees, center=result.settings["center"], tilt=result.settings["tilt"], **beam)
    assert np.linalg.norm(stated.image - result.image) < 0.05 * np.linalg.norm(result.image)
    if lean:
        assert error(fbp(y, degrees, tilt=0, **beam), parts, 40) > 1.2 * error(result, parts, 40)


def test_axes_that_only_scatter_do_not_lean():
    assert line_through({0: 30.0, 10: 31.0, 20: 29.6, 30: 30.9, 40: 30.4}) is None
    assert line_through({0: 30.0, 1: 31.0}) is None


def test_gradients_reach_the_rows_that_a_leaning_slice_is_read_from():
    y = torch.tensor(measured(rows=9, lean=5), requires_grad=True)
    fbp(y, HALF_TURN, center=26.8, tilt=5, skip="all").image[4].sum().backward()
    reached = y.grad.abs().sum(0) > 0
    assert reached.sum(0).max() == 1 and reached[6, 4] and reached[4, 27] and reached[2, 50]


@pytest.mark.parametrize("center", [5.6, 47.2])
def test_a_cone_whose_axis_is_near_the_edge(center):
    wide = [each._replace(centre=tuple(2 * np.array(each.centre)), radii=(2 * each.radii[0],) * 3) for each in BODY]
    y = measured(wide, FULL_TURN, rows=16, center=center, source=200, is_cone=True)
    result = fbp(y, FULL_TURN, beam="cone", source_distance=200, detector_distance=200)
    assert result.settings["center"] == pytest.approx(center, abs=0.3)


@pytest.mark.parametrize("air", [0.3, 0.5, 1])
@pytest.mark.parametrize("solver", ["fbp", "ncs"])
def test_a_tube_that_just_fits_keeps_its_mass(air, solver):
    tube = [rod(0.05, 0, 0, 28 - air), rod(-0.05, 0, 0, 26 - air), rod(0.004, 8, 0, 8)]
    image = pnp.ct(measured(tube, center=27.5), HALF_TURN, solver=solver, prior="tv").image
    is_seen = np.hypot(*np.indices(image.shape) - 27.5) < 29
    assert image[is_seen].sum() == pytest.approx(solids.slices(tube, 1, 56).sum(), rel=0.06)


def test_a_hollow_object_that_is_never_seen_whole_is_doubted():
    hollow = [rod(0.05, 0, 0, 36), rod(-0.05, 0, 0, 32), *BODY[1:]]
    assert "level-unknown" in doubts(fbp(measured(hollow), HALF_TURN, center=26.8))
    assert not doubts(fbp(measured([rod(0.02, 0, 0, 36), *BODY[1:]]), HALF_TURN, center=26.8))


@pytest.mark.parametrize("density", [0.1, -0.02], ids=["rods", "holes"])
def test_a_lattice_keeps_its_rays_and_loses_its_zingers(density):
    places = [(x, y) for x in range(-21, 22, 6) for y in range(-21, 22, 6) if math.hypot(x, y) < 23]
    parts = [rod(0.02 * (density < 0), 0, 0, 26), *(rod(density, x, y, 1.6) for x, y in places)]
    y = measured(parts)
    assert Corrections(y[None].copy(), ()).mend(26.8).valid.all()
    y[[7, 38], [20, 31]] -= 3
    assert np.argwhere(~Corrections(y[None], ()).mend(26.8).valid[0]).tolist() == [[7, 20], [38, 31]]


@pytest.mark.parametrize("is_dead", [False, True])
def test_a_correction_stays_only_if_it_does_no_harm(monkeypatch, is_dead):
    monkeypatch.setattr(Spikes, "dead_columns", lambda *_: abs(np.arange(56) - 36) < 3)
    y = measured()
    if is_dead:
        y[:, 34:39] = 3
    assert ("columns" in fbp(y, HALF_TURN, center=26.8).settings["corrections"]) == is_dead


@pytest.mark.parametrize(("arc", "beam"), [(140, {}), (216, {}), (250, FAN)])
def test_an_unusual_arc_is_found_and_doubted_under_back_projection_too(arc, beam):
    degrees = np.linspace(0, arc, 70, endpoint=False)
    y = measured(degrees=degrees, source=beam.get("source_distance", math.inf))
    result = fbp(y, **beam)
    assert doubts(result) == {"angles-unusual"}
    assert error(result) < 1.2 * error(fbp(y, degrees, **beam))


@pytest.mark.parametrize("parts", [BODY, [rod(0.02, 0, 0, 19)]], ids=["body", "round"])
@pytest.mark.parametrize("degrees", [HALF_TURN, FULL_TURN], ids=["180", "360"])
def test_a_usual_arc_is_not_doubted(degrees, parts):
    assert not doubts(fbp(measured(parts, degrees)))


def test_too_few_views_cannot_settle_their_angles():
    degrees = np.arange(0, 180, 20.0)
    assert doubts(fbp(measured(degrees=degrees))) == {"angles-unsettled"}
    assert not doubts(fbp(measured(degrees=degrees), degrees))


def test_views_in_no_order_are_doubted():
    assert doubts(fbp(np.random.default_rng(0).permutation(measured())))


def test_a_fan_that_turns_against_its_angles():
    y = measured(degrees=FULL_TURN, source=120)
    result = fbp(y, -FULL_TURN, **FAN)
    assert result.settings["direction"] == -1 and error(result) < 0.15 and not doubts(result)
    assert error(fbp(y, -FULL_TURN, direction=1, **FAN)) > 0.3
    assert error(fbp(y, -FULL_TURN, direction=-1, **FAN)) < 0.15


@pytest.mark.parametrize("beam", ["fan", "cone"])
def test_a_narrow_beam_cannot_settle_its_direction(beam):
    y = measured(degrees=FULL_TURN, rows=16 if beam == "cone" else 1, source=1e5)
    narrow = {"beam": beam, "source_distance": 1e5, "detector_distance": 1e5}
    assert doubts(fbp(y, **narrow)) == {"direction-unsettled"}
    assert not doubts(fbp(y, direction=1, **narrow))


def test_a_few_dropped_views_leave_a_turn_full():
    wide = [each._replace(centre=tuple(2 * np.array(each.centre)), radii=(2 * each.radii[0],) * 3) for each in BODY]
    y = measured(wide, FULL_TURN, center=8.3)
    y[40:45] = 12
    assert fbp(y, FULL_TURN).settings["center"] == pytest.approx(8.3, abs=0.2)


def test_the_search_for_the_axis_holds_nothing_of_the_views_squared():
    degrees = np.linspace(0, 180, 4000, endpoint=False)
    y = measured(degrees=degrees, bins=24, center=12.2)
    tracemalloc.start()
    axis = shown_axis(y, degrees, math.inf)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert axis == pytest.approx(12.2, abs=0.2) and peak < len(degrees) ** 2
