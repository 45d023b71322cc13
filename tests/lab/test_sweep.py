"""The sweep counts rightly, and its problems are what they say."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from lab.benchmark.cli import main
from lab.benchmark.sweep import blind, scans, solids
from lab.benchmark.sweep.contents import CONTENTS
from lab.benchmark.sweep.noises import NOISES
from lab.benchmark.sweep.problems import draw_problem
from lab.benchmark.sweep.run import Outcome, rates
from pnp.operators import Radon


def test_the_problems_cover_every_kind_and_depend_only_on_their_seed():
    problems = [draw_problem(0, index) for index in range(120)]
    assert {each.labels["content"] for each in problems} == set(CONTENTS)
    assert {each.labels["noise"] for each in problems} == set(NOISES)
    assert all(each.plain.shape == each.truth.shape and each.scored.mean() > 0.3 for each in problems)
    np.testing.assert_array_equal(draw_problem(0, 5).data, problems[5].data)
    assert not np.array_equal(draw_problem(1, 5).data, problems[5].data)


def test_only_a_worse_result_with_no_doubt_is_silently_worse():
    problem = draw_problem(0, 0)
    problem = replace(problem, plain=problem.truth + 0.1)
    cases = [(0.01, []), (0.1, []), (0.01, ["doubt"]), (0.2, ["doubt"]), (0.2, []), (np.nan, [])]
    found = rates([Outcome(0, problem, problem.truth + error, doubts) for error, doubts in cases])
    np.testing.assert_allclose([found["silently worse, %"], found["good but doubted, %"]], [100 * 2 / 6, 100 / 3])


def test_the_command_gives_rows_and_a_sheet(tmp_path, capsys):
    assert main(["sweep", "--only", "images", "--count", "3", "--json", "--sheet", str(tmp_path / "worst.png")]) == 0
    *tasks, total = json.loads(capsys.readouterr().out)
    assert sum(row["problems"] for row in tasks) == total["problems"] == 3
    assert np.asarray(Image.open(tmp_path / "worst.png")).std() > 10


def test_a_shake_is_called_sharp_only_if_it_is_left_with_no_doubt():
    shot = blind.draw_shot(0, 0)._replace(is_long_shake=True)
    cases = [(2.0, False, False), (0.0, True, True), (0.0, False, True), (-1.0, False, False), (-1.0, True, False)]
    found = blind.rates([blind.Outcome(shot, *case) for case in cases])
    assert (found["silently worse, %"], found["long shakes called sharp, %"]) == (20, 20)


def test_a_blind_problem_is_blurred_unless_it_says_sharp():
    shots = [blind.draw_shot(0, index) for index in (0, 4, 8)]
    assert [each.kind for each in shots] == ["sharp", "shake", "defocus"]
    roughness = [np.diff(each.photo[..., 1] / 255).std() / np.diff(each.truth).std() for each in shots]
    assert roughness[0] > 0.95 > max(roughness[1:])


@pytest.mark.parametrize("source", [math.inf, 60])
def test_the_sweeps_scanner_is_oriented_as_our_projector(source):
    parts = solids.body(np.random.default_rng(0), 18)
    degrees = np.arange(0, 360, 25.0)
    exact = solids.project(parts, solids.Scanner(degrees, 1, 48, 22.3, source=source))[:, 0]
    lengths = {} if math.isinf(source) else {"source_distance": source, "detector_distance": source}
    ours = Radon((40, 40), degrees, 48, 22.3, **lengths)(torch.tensor(solids.slices(parts, 1, 40)[0])).numpy()
    assert np.linalg.norm(ours - exact) < 0.02 * np.linalg.norm(exact)


def test_the_scans_rates_count_a_refusal_as_said():
    gains_and_doubts = [(3, False), (3, True), (-2, False), (-2, True), (math.nan, True)]
    found = scans.rates([scans.Outcome({}, *each) for each in gains_and_doubts])
    assert (found["silently worse, %"], found["worse with a doubt, %"], found["good but doubted, %"]) == (20, 40, 50)


def test_a_scan_of_the_sweep_is_the_same_every_time_and_is_solved():
    scan = scans.draw_scan(seed=0, index=58)
    np.testing.assert_array_equal(scan.data, scans.draw_scan(seed=0, index=58).data)
    assert scans.solved(scan).gain > 3
