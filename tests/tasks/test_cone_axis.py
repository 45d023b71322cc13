"""The axis of cone-beam scans that have a closed form."""

import numpy as np
import pytest
import torch

from lab.fit.volumes import Ellipsoid, body, exact_projections
from pnp.errors import InputWarning
from pnp.operators import ConeBeam
from pnp.operators.cone_scan import ConeScan
from pnp.tasks.ct.cone.axis import find_cone_axis

SIDE = 48
LENGTHS = {"source_distance": 120, "detector_distance": 120, "bin_size": 1}
FULL_TURN = np.arange(0, 360, 12)
BODY = body(np.random.default_rng(0), SIDE, inclusions=12)

pytestmark = pytest.mark.filterwarnings("error::pnp.errors.InputWarning")


def scan(angles, center=None, tilt=0.0, direction=1, parts=BODY, rows=SIDE, columns=SIDE):
    y = exact_projections(parts, direction * angles, (rows, columns), center, tilt=tilt, **LENGTHS)
    y += np.random.default_rng(1).normal(0, 0.1, y.shape)
    A = ConeBeam((rows, SIDE, SIDE), angles, (rows, columns), **LENGTHS)
    return ConeScan(A.geometry, torch.from_numpy(y))


@pytest.mark.parametrize(("center", "tilt"), [(21.3, 0.0), (25.8, 1.5), (23.5, -3.0)])
def test_a_full_turn_shows_its_axis(center, tilt):
    found = find_cone_axis(scan(FULL_TURN, center, tilt), None, None, None)
    assert found == pytest.approx((center, tilt, 1), abs=0.15)


def test_an_upright_axis_gets_no_tilt_at_all():
    assert find_cone_axis(scan(FULL_TURN, 22.2), None, None, None).tilt == 0


def test_a_ball_on_the_axis_shows_no_tilt_and_no_direction():
    ball = [Ellipsoid((0, 0, 0), (15, 15, 15), 1.0)]
    assert find_cone_axis(scan(FULL_TURN, 22.2, parts=ball), None, None, None) == pytest.approx((22.2, 0, 1), abs=0.05)


def test_an_axis_near_the_edge_is_found():
    with pytest.warns(InputWarning, match="other way"):
        found = find_cone_axis(scan(np.arange(0, 360, 6), 9.4, direction=-1, columns=36), None, None, None)
    assert (found.center, found.direction) == pytest.approx((9.4, -1), abs=0.2)


def test_the_other_direction_is_found_and_reported():
    with pytest.warns(InputWarning, match="other way"):
        assert find_cone_axis(scan(FULL_TURN, 24.4, direction=-1), None, None, None).direction == -1


def test_a_short_scan_shows_its_axis_and_direction():
    tower = [part._replace(middle=(part.middle[0] + lift, *part.middle[1:])) for part in BODY for lift in (-36, 36)]
    short = scan(np.arange(0, 210, 7), 25.3, 1.5, direction=-1, parts=tower, rows=120)
    with pytest.warns(InputWarning, match="other way"):
        found = find_cone_axis(short, None, None, None)
    assert found.direction == -1
    assert found.center == pytest.approx(25.3, abs=0.25)
    assert found.tilt == pytest.approx(1.5, abs=0.4)  # a quarter of a bin in each half of the tower


def test_what_is_given_stays():
    leaning = scan(FULL_TURN, 25.8, 1.5)
    assert find_cone_axis(leaning, 20.0, 0.3, -1) == (20.0, 0.3, -1)
    assert find_cone_axis(leaning, 25.8, None, 1) == pytest.approx((25.8, 1.5, 1), abs=0.15)
    assert find_cone_axis(leaning, None, 1.5, 1) == pytest.approx((25.8, 1.5, 1), abs=0.05)


@pytest.mark.parametrize("unclear", [{"angles": np.arange(0, 60, 6)}, {"angles": FULL_TURN, "parts": []}])
def test_a_scan_that_cannot_tell_says_so(unclear):
    with pytest.warns(InputWarning, match="give the center"):
        assert find_cone_axis(scan(**unclear), None, None, 1) == (23.5, 0, 1)
