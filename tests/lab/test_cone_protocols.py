"""The measured cone-beam scans, by their quickest methods."""

import pytest

from lab.benchmark.cone import cylinder_split, walnut_split
from lab.benchmark.data import Data


@pytest.mark.filterwarnings("error:.*likely:pnp.InputWarning")  # these are good data, so no doubt
def test_the_walnut_is_predicted_better_than_by_mbirjax(reference):
    split = walnut_split(Data(reference, "cpu"))
    result = split.restore(prior="tv")
    assert split.error(result.image, result.settings) < 0.025
    assert [result.settings[name] for name in ("center", "tilt", "direction")] == pytest.approx([63.5, 0, 1], abs=0.1)


@pytest.mark.filterwarnings("ignore::pnp.InputWarning")
def test_the_cylinders_axis_is_found(reference):
    found = cylinder_split(Data(reference, "cpu")).restore(solver="fbp").settings
    assert [found[name] for name in ("center", "tilt", "direction")] == pytest.approx([87.95, -0.8, -1], abs=0.2)
