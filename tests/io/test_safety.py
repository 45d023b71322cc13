import struct
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from pnp.errors import InputError
from pnp.io import Picture, read_image, write_image

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def run(code, *arguments):
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "tif", "bmp", "webp", "pgm", "npy", "npz", "mat", "h5", "cfl", "nii", "nii.gz"]
)
def test_truncated_files_get_a_message(tmp_path, rng, suffix):
    if "nii" in suffix:
        pytest.importorskip("nibabel")
    path = tmp_path / f"a.{suffix}"
    pixels = rng.integers(0, 256, (40, 40), "u1")
    write_image(path, pixels, Picture(pixels))
    whole = path.read_bytes()
    for size in (0, 3, 9, 30, 130, len(whole) // 2, len(whole) - 40):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=path.name):
            read_image(path)


@pytest.mark.parametrize(
    "options", [{}, {"metadata": None}, {"imagej": True}, {"compression": "lzw", "metadata": None}]
)
def test_a_truncated_stack_is_not_read_as_a_shorter_one(tmp_path, rng, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, rng.integers(0, 256, (6, 40, 40), "u1"), **options)
    path.write_bytes(path.read_bytes()[:6000])
    with pytest.raises(InputError, match="is (damaged, )?truncated"):
        read_image(path)


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickles_are_never_loaded(tmp_path, name, save):
    save(tmp_path / name, np.array([[Marker(tmp_path / "ran")]]))
    with pytest.raises(InputError, match="pickled"):
        read_image(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@linux
@pytest.mark.parametrize("side", [16000, 60000])
def test_huge_headers_are_refused_under_a_memory_cap(tmp_path, side):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    (tmp_path / "a.ppm").write_bytes(b"P6 %d %d 65535 abc" % (side, side))
    (tmp_path / "a.cfl").write_bytes(bytes(8))
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{side} {side}\n")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (side, side), "f8", chunks=True)
    for suffix in ("png", "jpg", "tif"):
        Image.new("RGB", (8, 8)).save(tmp_path / f"a.{suffix}")
    png, jpeg = (tmp_path / "a.png").read_bytes(), (tmp_path / "a.jpg").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    (tmp_path / "a.png").write_bytes(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:])
    (tmp_path / "a.jpg").write_bytes(jpeg.replace(b"\x08\0\x08\0\x08\x03", struct.pack(">BHHB", 8, side, side, 3)))
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(side)
    code = """
import resource, sys, h5py, imagecodecs, tifffile
from pnp.io import read_image
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
for path in sys.argv[1:]:
    try:
        read_image(path)
    except ValueError as error:
        print(error)
"""
    messages = run(code, *tmp_path.iterdir())
    assert len(messages) == 8
    assert all("truncated" in message or "over the limit" in message for message in messages), messages


@linux
def test_a_full_disk_leaves_nothing(tmp_path):
    code = """
import resource, sys, numpy as np
from pnp.io import Picture, write_image
sys.dont_write_bytecode = True
pixels = np.random.default_rng(0).integers(0, 256, (200, 200), "u1")
resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
for suffix in sys.argv[2:]:
    try:
        write_image(f"{sys.argv[1]}/a.{suffix}", pixels, Picture(pixels))
    except ValueError as error:
        print(error)
"""
    suffixes = ["png", "jpg", "tif", "pgm", "npy", "npz", "mat", "h5", "cfl"]
    assert ["could not be written" in line for line in run(code, tmp_path, *suffixes)] == [True] * len(suffixes)
    assert not list(tmp_path.iterdir())


def test_heavy_libraries_are_imported_only_when_needed():
    code = """
import sys, pnp.io
print("numpy" in sys.modules)
[getattr(pnp.io, name) for name in pnp.io.__all__]
print(sys.modules.keys() & {"torch", "scipy", "h5py", "tifffile", "imagecodecs", "PIL", "pydicom", "nibabel"})
"""
    assert run(code) == ["False", "set()"]
