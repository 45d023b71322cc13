import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, PngImagePlugin
from scipy.ndimage import uniform_filter

import pnp
from pnp.cli import main
from pnp.diagnostics import doubt
from pnp.operators import Radon
from pnp.operators.fourier import to_kspace
from pnp.solvers import Result
from pnp.tasks.image.denoise import Denoise
from tests.support import coil_maps, psnr, sample, stand_in_for

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "restore.py")
TRUTH, PHANTOM = sample("camera", 48), sample("phantom", 48)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy = TRUTH + np.random.default_rng(0).normal(0, 0.08, TRUTH.shape)
    for name, pixels in (("truth.png", TRUTH), ("noisy.png", noisy), ("blurred.png", uniform_filter(TRUTH, 3))):
        Image.fromarray((255 * pixels.clip(0, 1)).round().astype(np.uint8)).save(name)


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


def test_deblur_with_reference_figure_and_json(run):
    report = json.loads(
        run("deblur blurred.png --kernel box:3 -o a.png --reference truth.png --figure f.png --json").out
    )
    result = np.array(Image.open("a.png"))
    assert result.dtype == np.uint8 and psnr(result / 255, TRUTH) == pytest.approx(report["psnr"], abs=0.3)
    assert report["psnr"] > psnr(uniform_filter(TRUTH, 3), TRUTH) + 5 and report["ssim"] > 0.9
    assert report["settings"]["prior"] == "cnn" and Image.open("f.png").width > 1000


def test_a_16_bit_stack_keeps_its_depth_and_spacing(run):
    stack = (40000 * np.stack([uniform_filter(TRUTH, 3)] * 5)).astype(np.uint16)
    tifffile.imwrite("s.tif", stack, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "spacing": 0.3})
    np.save("psf.npy", np.ones((3, 3, 3)))
    for kernel in ("box:3", "psf.npy"):
        run(f"deblur s.tif --kernel {kernel} -o out.tif --overwrite")
        with tifffile.TiffFile("out.tif") as file:
            assert file.asarray().dtype == np.uint16 and file.imagej_metadata["spacing"] == pytest.approx(0.3)
            assert psnr(file.asarray()[2] / 40000, TRUTH) > 28


def test_inpaint_by_mask_alpha_or_nan(run):
    holes = np.random.default_rng(0).random(TRUTH.shape) < 0.2
    pixels = np.array(Image.open("truth.png")) * ~holes
    Image.fromarray(pixels).save("holes.png")
    Image.fromarray(~holes).save("known.png")
    Image.fromarray(np.dstack([pixels, 255 * ~holes]).astype(np.uint8)).save("alpha.png")
    np.save("nan.npy", np.where(holes, np.nan, pixels))
    for source in ("holes.png --mask known.png --invert-mask", "alpha.png", "nan.npy"):
        run(f"inpaint {source} -o out.npy --overwrite")
        assert psnr(np.load("out.npy") / 255, TRUTH) > 30


def test_a_raw_scan_with_a_dead_pixel(run):
    angles = np.arange(0, 180, 4.0)
    integrals = Radon((48, 48), angles, 60, 27.4)(torch.tensor(PHANTOM)).numpy() / 10
    counts = 100 + 5000 * np.exp(-integrals[:, None] * [[1], [2], [3]])
    flat = np.full((2, 3, 60), 5100.0)
    counts[..., 3] = flat[..., 3] = 100
    with h5py.File("scan.h5", "w") as file:
        for name, values in (("data", counts), ("data_white", flat), ("data_dark", 0 * flat + 100), ("theta", angles)):
            file[f"exchange/{name}"] = values
    report = json.loads(run("ct scan.h5 -o out.tif --slices 1: --size 48 --json").out)
    assert report["settings"]["center"] == pytest.approx(27.4, abs=0.1)
    assert psnr(tifffile.imread("out.tif") / [[[0.2]], [[0.3]]], PHANTOM) > 30


def test_a_transposed_sinogram_with_a_range_of_angles(run):
    np.save("y.npy", Radon((48, 48), np.arange(0, 360, 12.0), 48)(torch.tensor(PHANTOM)).numpy().T)
    assert "transposed" in run("ct y.npy --angles 0:360 -o out.npy --prior tv").err
    assert psnr(np.load("out.npy"), PHANTOM) > 23


def test_mri_as_magnitude_or_complex(run):
    np.save("k.npy", to_kspace(coil_maps(48) * torch.tensor(PHANTOM)).numpy())
    run("mri k.npy -o out.tif")
    run("mri k.npy -o out.npy")
    assert np.iscomplexobj(np.load("out.npy")) and psnr(tifffile.imread("out.tif"), PHANTOM) > 33
    np.testing.assert_allclose(abs(np.load("out.npy")), tifffile.imread("out.tif"), atol=1e-4)


def test_separate_finds_what_moves(run):
    moving = np.zeros((30, 48, 48), np.float32)
    for frame in range(30):
        moving[frame, frame : frame + 3, frame : frame + 3] = 0.5
    tifffile.imwrite("film.tif", TRUTH.astype(np.float32) + moving)
    run("separate film.tif -o parts")
    np.testing.assert_allclose(tifffile.imread("parts/moving.tif"), moving, atol=0.02)
    np.testing.assert_allclose(tifffile.imread("parts/background.tif")[7], TRUTH, atol=0.02)


def test_a_batch_survives_a_bad_file_and_a_rerun_skips(run):
    Path("broken.png").write_bytes(Path("noisy.png").read_bytes()[:99])
    count = "1 done, 2 left unchanged, 0 skipped as already there, 1 failed: broken.png"
    assert count in run("denoise *.png -o out", 2).err
    stamp = Path("out/noisy.png").stat().st_mtime_ns
    Path("broken.png").unlink()
    assert "0 done, 3 skipped" in run("denoise . -o out").err
    assert Path("out/noisy.png").stat().st_mtime_ns == stamp


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("denoise noisy.png -o truth.png", "already exists"),
        ("denoise noisy.png -o noisy.png/x.png", "cannot be written"),
        ("denoise noisy.png ./noisy.png -o out", "would both become"),
        ("denoise noisy.png truth.png -o x.png", "give a folder"),
        ("denoise noisy.png -o out --figure truth.png --reference truth.png --overwrite", "name of its own"),
        ("denoise . -o .", "is an input"),
        ("denoise noisy.png -o x.png --checkpoint truth.png", "not a .pth"),
        ("denoise noisy.png -o x.png --device cuda:99", "not available"),
        ("deblur noisy.png -o x.png --kernel gausian:2", "gaussian"),
        ("inpaint noisy.png -o x.png", "--mask"),
    ],
)
def test_bad_input_is_one_line_and_touches_nothing(run, line, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    error = run(line, 2).err
    assert words in error and error.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_doubts_of_a_stack_are_printed_and_listed_once(run, monkeypatch):
    def doubtful(image, **_):
        level = image.max()
        doubts = [doubt("residual", f"The residual is {level:.1f} times the noise.")]
        doubts += [doubt("mask", "The mask is odd.")] * int(level == 3)
        return Result(image, image, level != 3, 7, diagnostics=doubts)

    stand_in_for(monkeypatch, Denoise, doubtful)
    np.save("stack.npy", np.ones((3, 8, 8)) * [[[1]], [[2]], [[3]]])
    printed = run("denoise stack.npy -o out.npy --json")
    report = json.loads(printed.out)
    assert report["doubts"] == ["The residual is 1.0 times the noise.", "The mask is odd."]
    assert printed.err.count("warning: The residual") == printed.err.count("warning: The mask") == 1
    assert (report["converged"], report["stop_reason"]) == (False, "max_iter")


def test_json_says_why_a_run_stopped(run):
    report = json.loads(run("denoise noisy.png -o a.png --json").out)
    assert (report["stop_reason"], report["doubts"]) == ("direct", [])


def test_likely_slips_are_warned_of(run):
    np.save("float.npy", TRUTH)
    assert "did you mean 5.1" in run("denoise noisy.png -o a.png --sigma 0.02").err
    assert "did you mean 0.098" in run("denoise float.npy -o a.npy --sigma 25").err
    assert "cap of 2 iterations" in run("deblur blurred.png --kernel box:3 -o b.png --iterations 2").err


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt(), 130), (pnp.SolverError("diverged"), 1)])
def test_a_stack_that_fails_midway_leaves_no_file(run, monkeypatch, failure, status):
    np.save("stack.npy", np.stack([TRUTH, TRUTH, 0 * TRUTH]))
    before = set(Path().iterdir())

    def failing(image, **options):
        if not image.any():
            raise failure
        return Result.direct(image)

    stand_in_for(monkeypatch, Denoise, failing)
    run("denoise stack.npy -o out.tif", status)
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "denoise noisy.png -o a.png --wrong",
        "denoise absent.png -o a.png",
        "deblur noisy.png --kernel box:3 -o truth.png",
        "separate absent.tif -o parts",
    ],
)
def test_quick_answers_do_not_import_torch(line):
    done = subprocess.run([sys.executable, "-X", "importtime", SCRIPT, *line.split()], capture_output=True, text=True)
    assert done.returncode == (0 if line == "--help" else 2)
    assert "argparse" in done.stderr and " torch" not in done.stderr and " numpy" not in done.stderr


def test_a_terminal_gets_a_progress_bar_unless_quiet(run, monkeypatch):
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True, raising=False)
    line = "deblur blurred.png --kernel box:3 --prior tv -o a.npy --overwrite"
    assert "blurred.png:   0%|" in run(line).err
    assert "%|" not in run(f"{line} --quiet").err


def test_the_demo_improves_every_sample(run):
    records = json.loads(run("demo -o shown --json").out)
    assert len(records) == 5 and all(record["psnr"] > record["psnr_before"] + 8 for record in records)
    assert Path("shown/demo.png").exists()


def test_transparency_alone_marks_the_holes(run):
    white = (TRUTH > 0.5).astype(np.uint8) * 255
    alpha = np.full_like(white, 255)
    Image.fromarray(np.dstack([white, alpha])).save("opaque.png")
    assert "--mask" in run("inpaint opaque.png -o a.png", 2).err
    alpha[20:22] = 0
    Image.fromarray(np.dstack([np.where(alpha, white, 255 - white), alpha])).save("stripe.png")
    run("inpaint stripe.png -o a.png")
    result = np.array(Image.open("a.png"))
    assert (result[:20, :, 0] == white[:20]).all() and (result[..., 1] == 255).all()
    assert np.mean((result[20:22, :, 0] > 127) == (white[20:22] > 127)) > 0.7


def test_each_slice_may_have_its_own_mask(run):
    masks = np.random.default_rng(0).random((2, 48, 48)) < 0.2
    np.save("masks.npy", masks)
    np.save("stack.npy", TRUTH * ~masks)
    run("inpaint stack.npy --mask masks.npy -o out.npy")
    assert psnr(np.load("out.npy"), TRUTH) > 30


@pytest.mark.parametrize("gain", [1, 255, 65535])
def test_the_reference_may_be_in_other_units(run, gain):
    np.save("truth.npy", gain * np.array(Image.open("truth.png")).astype(float) / 255)
    printed = run("denoise noisy.png -o a.png --reference truth.npy").out
    assert printed == run("denoise noisy.png -o b.png --reference truth.png").out
    expected = psnr(np.array(Image.open("a.png"), float), np.array(Image.open("truth.png")), 255)
    assert float(printed.split()[1]) == pytest.approx(expected, abs=0.1)


def test_kspace_maps_and_a_line_mask_in_one_file(run):
    lines = np.arange(48) % 2 == 0
    maps = coil_maps(48).numpy()
    kspace = to_kspace(torch.tensor(maps * PHANTOM)).numpy()
    np.savez("k.npz", kspace=np.where(lines, kspace, 5), maps=maps, mask=lines)
    run("mri k.npz --maps k.npz --mask k.npz -o out.npy")
    assert psnr(np.load("out.npy"), PHANTOM) > 35


def test_angles_from_a_negative_start_and_a_full_turn_left_unsaid(run):
    np.save("y.npy", Radon((48, 48), np.arange(-90, 270, 4.0), 48)(torch.tensor(PHANTOM)).numpy())
    assert "warning" not in run("ct y.npy --angles -90:270 --solver fbp -o v1.5/").err
    assert psnr(np.load("v1.5/y.npy"), PHANTOM) > 23
    assert "y.npy: The views repeat" in run("ct y.npy --solver fbp -o other").err


def test_time_series_gamma_and_exif_survive(run):
    frames = (255 * np.stack([TRUTH] * 2)).astype(np.uint8)
    tifffile.imwrite("t.tif", frames, imagej=True, metadata={"axes": "TYX", "finterval": 2.5})
    gamma, exif = PngImagePlugin.PngInfo(), Image.Exif()
    gamma.add(b"gAMA", (35000).to_bytes(4))
    exif[271] = "Camera"
    Image.fromarray(frames[0]).save("g.png", pnginfo=gamma)
    Image.fromarray(frames[0]).save("e.jpg", exif=exif)
    run("denoise t.tif g.png e.jpg -o out")
    with tifffile.TiffFile("out/t.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["finterval"]) == ("TYX", 2.5)
    assert Image.open("out/g.png").info["gamma"] == 0.35 and Image.open("out/e.jpg").getexif()[271] == "Camera"
