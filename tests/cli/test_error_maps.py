"""`--uncertainty`, and `--reference` with a folder."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import pnp
from pnp.cli import main
from pnp.operators import Radon
from pnp.operators.fourier import to_kspace
from tests.support import psnr, sample

TRUTH = sample("camera", 32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("noisy", "true"):
        Path(name).mkdir()
    for name, truth in (("a", TRUTH), ("b", TRUTH.T[::-1])):
        Image.fromarray(in_bytes(truth)).save(f"true/{name}.tif")
        Image.fromarray(in_bytes(np.random.default_rng(0).normal(truth, 0.08))).save(f"noisy/{name}.png")


def in_bytes(image):
    return (255 * image.clip(0, 1)).round().astype(np.uint8)


def read(path):
    return np.asarray(Image.open(path))


def test_the_file_holds_the_tasks_map_as_floats_and_the_figure_shows_it():
    line = "denoise noisy/a.png --noise gaussian"
    assert main(f"{line} -o out.png --uncertainty map.tif --figure with.png".split()) == 0
    expected = pnp.denoise(read("noisy/a.png"), noise="gaussian", uncertainty=True).uncertainty
    np.testing.assert_allclose(tifffile.imread("map.tif"), expected, rtol=1e-4)
    assert main(f"{line} -o plain.png --figure without.png".split()) == 0
    assert read("with.png").shape[1] == pytest.approx(4 / 3 * read("without.png").shape[1], abs=2)


def test_each_slice_and_channel_of_a_stack_has_its_map():
    levels = np.array([[5, 10], [20, 40], [80, 160]])[..., None, None]
    stack = np.random.default_rng(0).normal(2000, levels, (3, 2, 32, 32)).astype(np.uint16)
    tifffile.imwrite("stack.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    command = "denoise stack.tif -o out.tif --uncertainty map.tif --prior tv --neighbours 0"
    assert main(command.split()) == 0
    maps = tifffile.imread("map.tif")
    assert maps.shape == stack.shape and (np.diff(maps.mean((2, 3)).ravel()) > 0).all()


@pytest.mark.parametrize("task", ["ct", "mri", "upscale"])
def test_every_opener_passes_the_map_on(task):
    scenes = torch.tensor(np.stack([TRUTH, 2 * TRUTH]))
    data = {"ct": Radon(TRUTH.shape, np.arange(0, 180, 12), 32)(scenes), "mri": to_kspace(scenes)[:, None]}
    np.save("in.npy", data.get(task, scenes).numpy())
    assert main(f"{task} in.npy -o out.npy --uncertainty map.npy --prior tv".split()) == 0
    maps = np.load("map.npy")
    assert maps.shape == np.load("out.npy").shape and maps[1].mean() == pytest.approx(2 * maps[0].mean(), rel=0.2)


def test_a_folder_run_makes_the_maps_that_are_missing(capsys):
    line = "denoise noisy -o out --prior tv --json"
    assert main(line.split()) == 0
    for skipped in ([None, None], [True, True]):
        capsys.readouterr()
        assert main(f"{line} --uncertainty out".split()) == 0
        assert [record.get("skipped") for record in json.loads(capsys.readouterr().out)] == skipped
    assert sorted(path.name for path in Path("out").glob("*.tif")) == ["a-uncertainty.tif", "b-uncertainty.tif"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("denoise noisy/a.png -o out.png --uncertainty noisy/a.png --overwrite", "also an input"),
        ("denoise noisy/a.png -o out.png --uncertainty out.png", "another output"),
        ("denoise noisy/a.png -o out.png --uncertainty true/a.tif", "already exists"),
        ("denoise noisy -o out --uncertainty map.tif", "give --uncertainty a folder"),
        ("denoise noisy -o out --uncertainty noisy", "holds inputs"),
        ("ct noisy/a.png -o out.png --solver fbp --uncertainty map.tif", "no error map"),
        ("denoise noisy -o out --reference true/a.tif", "give --reference a folder"),
        ("denoise noisy -o true --format tif --reference true --overwrite", "is a reference"),
    ],
)
def test_a_request_that_would_lose_a_file_or_cannot_be_met_is_refused_first(line, cause, capsys):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert main(line.split()) == 2
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_a_folder_of_references_scores_each_result_also_in_a_second_run(capsys):
    line = "denoise noisy -o out --prior tv --reference true"
    for _ in range(2):
        assert main(f"{line} --json".split()) == 0
        scores = [record["psnr"] for record in json.loads(capsys.readouterr().out)]
        expected = [psnr(read(f"out/{name}.png") / 255, read(f"true/{name}.tif") / 255) for name in "ab"]
        assert scores == pytest.approx(expected, abs=0.02)
    assert main(line.split()) == 0
    assert f"Mean of 2: PSNR {np.mean(expected):.2f} dB" in capsys.readouterr().out

    Path("true/b.tif").unlink()
    assert main(line.split()) == 2
    assert "no reference for noisy/b.png" in capsys.readouterr().err.replace("\\", "/")
