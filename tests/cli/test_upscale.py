import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from pnp.cli import main
from tests.support import psnr, sample

BICUBIC = Image.Resampling.BICUBIC
TRUTH = (255 * sample("camera", 48)).round().astype(np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(TRUTH).save("truth.png")
    Image.fromarray(TRUTH).resize((24, 24), BICUBIC).save("small.png", dpi=(100, 100))


def test_by_default_it_doubles_and_beats_bicubic(capsys):
    line = "upscale small.png -o large.png --reference truth.png --figure f.png --json"
    assert main(line.split()) == 0
    large = Image.open("large.png")
    score = psnr(np.array(large, float), TRUTH, 255)
    assert score > psnr(np.array(Image.open("small.png").resize((48, 48), BICUBIC), float), TRUTH, 255) + 0.5
    assert json.loads(capsys.readouterr().out)["psnr"] == pytest.approx(score, abs=0.1)
    assert large.mode == "L" and large.info["dpi"] == pytest.approx((200, 200), abs=0.05)
    assert Path("f.png").exists()


def test_a_folder_with_a_stack_and_transparency_under_a_given_kernel():
    binned = TRUTH.reshape(16, 3, 16, 3).mean((1, 3))
    Path("in").mkdir()
    stack = (np.stack([binned, binned.T]) * 200).astype(np.uint16)
    tifffile.imwrite("in/stack.tif", stack, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "spacing": 2})
    Image.fromarray(np.dstack([binned, np.full((16, 16), 99)]).astype(np.uint8)).save("in/clear.png")
    line = "upscale in --factor 3 --kernel box:3 --prior tv --sigma 0.3 -o out"
    assert main(line.split()) == 0
    with tifffile.TiffFile("out/stack.tif") as file:
        large = file.asarray()
        assert (large.dtype, file.imagej_metadata["spacing"]) == (np.uint16, 2)
        assert file.pages[0].resolution == pytest.approx((30, 30))
    assert psnr(large.reshape(2, 16, 3, 16, 3).mean((2, 4)), stack, 51000) > 40
    alpha = np.array(Image.open("out/clear.png"))[..., 1]
    assert alpha.shape == (48, 48) and (alpha == 99).all()


@pytest.mark.parametrize("factor", ["1", "5", "2.5"])
def test_other_factors_are_refused(capsys, factor):
    with pytest.raises(SystemExit, match="2"):
        main(["upscale", "small.png", "--factor", factor, "-o", "large.png"])
    assert "--factor" in capsys.readouterr().err
