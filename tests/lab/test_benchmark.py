import json
import math
from itertools import islice

import numpy as np
import pytest
from scipy import ndimage

from lab.benchmark.cli import main
from lab.benchmark.data import Data
from lab.benchmark.quality import PROTOCOLS
from lab.benchmark.quality_shaken import psnr_at_best_shift

# For each measured scan of docs/quality.md: the range of every measure of our result. Each leaves a little room
# around the published figure, and none lets a peer's figure pass.
TARGETS = {
    "tooth": {"error at unused views": (0, 0.02), "axis": (295.4, 296.4)},
    "neutron": {
        "wood: error over FBP's": (0, 0.9),
        "spots: error over FBP's": (0, 0.98),
        "dead columns: error over FBP's": (0, 0.9),
    },
    "fan": {"Matthews correlation": (0.9, 1)},
    "brain": {"PSNR": (34.7, math.inf)},
    "bead": {"centre over shell": (0, 0.3), "end slices over peak": (0, 0.05)},
}


def test_a_protocol_that_needs_no_reference_data(capsys):
    assert main(["quality", "--only", "phantom", "--json"]) == 0
    scores = {row["method"]: row["value"] for row in json.loads(capsys.readouterr().out)}
    assert scores["FBP"] == pytest.approx(30.6, abs=0.2)
    assert scores["ours"] > 43
    assert scores["LALM with TV"] > 43


@pytest.mark.filterwarnings("ignore:This scan does not show where its axis is")
@pytest.mark.parametrize("scan", TARGETS)
@pytest.mark.filterwarnings("error:.*likely:pnp.InputWarning")  # these are good data, so no doubt
def test_a_measured_scan_meets_its_targets(scan, reference):
    targets = TARGETS[scan]
    ours = (row for row in PROTOCOLS[scan](Data(reference, "cpu")) if row["method"] == "ours")
    # Rows are made on demand, so the slow peers that follow ours never run.
    scores = {row["measure"]: row["value"] for row in islice(ours, len(targets))}
    for measure, (lowest, highest) in targets.items():
        assert lowest <= scores[measure] <= highest, measure


def test_bicubic_upscaling_scores_as_published(reference):
    rows = islice(PROTOCOLS["upscale"](Data(reference, "cpu")), 2)
    scores = {row["method"]: row["value"] for row in rows}
    published = {"Pillow bicubic, factor 2": 33.66, "Pillow bicubic, factor 4": 28.42}
    assert scores == pytest.approx(published, abs=0.02)


def test_the_table_keeps_the_rows_before_a_missing_peer(monkeypatch, capsys):
    def protocol(data):
        yield {"method": "ours", "value": 1 / 3, "ratio": None}
        raise ModuleNotFoundError("No module named 'astra'")

    monkeypatch.setitem(PROTOCOLS, "tooth", protocol)
    assert main(["quality", "--only", "tooth"]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines() == [
        "| protocol | method | value | ratio |",
        "|---|---|---|---|",
        "| tooth | ours | 0.3333 |  |",
    ]
    assert "bench extra" in printed.err


def test_missing_data_are_named(tmp_path, capsys):
    assert main(["quality", "--only", "photos", "--data", str(tmp_path)]) == 2
    assert "photos was not found" in capsys.readouterr().err


def test_an_unknown_protocol_is_named_beside_the_known_ones(capsys):
    assert main(["quality", "--only", "phantom,sepia"]) == 2
    printed = capsys.readouterr()
    assert "'sepia'" in printed.err and "blur-a" in printed.err
    assert not printed.out


def test_the_best_shift_is_found_to_a_quarter_of_a_pixel():
    image = ndimage.gaussian_filter(np.random.default_rng(0).random((60, 70)), 1)
    truth = ndimage.shift(image, (3.25, -5.5), order=1) + 0.001
    assert psnr_at_best_shift(image, truth, border=8) == pytest.approx(60, abs=0.01)
