import pytest

from lab.benchmark.data import Data
from lab.benchmark.quality import PROTOCOLS


@pytest.mark.filterwarnings("error::pnp.InputWarning")  # these are good data
@pytest.mark.parametrize(("scan", "lowest", "highest"), [("radial", 35.3, 40), ("spiral", 0.03, 0.052)])
def test_a_scan_on_a_trajectory_meets_its_target(scan, lowest, highest, reference):
    ours = next(PROTOCOLS[scan](Data(reference, "cpu")))  # rows are made on demand, so BART never runs
    assert lowest <= ours["value"] <= highest
