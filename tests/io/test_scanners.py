"""Scans as scanners write them."""

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from pnp.errors import InputError, InputWarning
from pnp.io import open_scan
from pnp.io.ct import slabs
from pnp.io.ct.projections import Frames, Projections

FRAMES = np.random.default_rng(0).integers(200, 900, (12, 6, 10), "u2")
FLAT = np.full((6, 10), 1000, "u2")
DARK = np.full((6, 10), 100, "u2")
HEADER = """[XTekCT]
Name=part 7
InputSeparator=_
InputFolderName=
SrcToObject=76.75
SrcToDetector=1127.5
DetectorPixelsX=10
DetectorPixelsY=6
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
WhiteLevel=1000.0
Projections=12
InitialAngle=3.5
AngularStep=30
Units=mm
[Xrays]
XraykV=160
"""


def write(folder, pattern, frames):
    for number, frame in enumerate(frames):
        path = folder / pattern.format(number)
        path.parent.mkdir(exist_ok=True)
        Image.fromarray(frame).save(path)


def assert_whole_scan(spec, **fields):
    with open_scan(spec, **fields) as scan:
        data, dark, flat = scan.raw(4)
    assert scan.slices == 6
    assert_array_equal(data, FRAMES[:, 4])
    assert_array_equal(dark, DARK[4])
    assert_array_equal(flat, FLAT[4])
    return scan


@pytest.mark.parametrize(
    "names",
    [
        ("proj_{}.tif", "flat_{}.tif", "dark_{}.tif"),
        ("scan_{:06}.tif", "io{:06}.tif", "di{:06}.tif"),
        ("Image{}.5.PNG", "OpenBeam{}.png", "DarkCurrent{}.png"),
        ("white_oak_{}.tif", "white_oak_ff_{}.tif", "white_oak_df_{}.tif"),
        ("projections/{}.tiff", "flats/{}.tiff", "darks/{}.tiff"),
        ("a_{}.tif", "OB/a_{}.tif", "DC/a_{}.tif"),
    ],
    ids=lambda names: names[1],
)
def test_a_folder_is_read_in_natural_order_with_its_fields(tmp_path, names):
    for pattern, frames in zip(names, (FRAMES, [FLAT] * 3, [DARK]), strict=True):
        write(tmp_path, pattern, frames)
    assert_whole_scan(tmp_path)


def test_fields_may_outnumber_the_projections_and_lie_beside_their_folder(tmp_path):
    write(tmp_path, "tomo/{}.tif", FRAMES)
    write(tmp_path, "tomo/flat{}.tif", [FLAT] * 20)
    write(tmp_path, "dark/{}.tif", [DARK])
    assert_whole_scan(tmp_path / "tomo")


def test_fields_are_given_as_a_pattern_a_folder_or_a_stack(tmp_path):
    write(tmp_path, "p{}.tif", FRAMES)
    write(tmp_path, "empty{}.tif", [FLAT] * 12)
    write(tmp_path, "shut/{}.tif", [DARK] * 2)
    with pytest.raises(InputError, match="--flats"):
        assert_whole_scan(tmp_path)
    assert_whole_scan(tmp_path, flats=tmp_path / "empty*", darks=tmp_path / "shut")

    tifffile.imwrite(tmp_path / "all.tif", FRAMES)
    tifffile.imwrite(tmp_path / "flats.tif", [FLAT] * 5)
    np.savez(tmp_path / "fields.npz", off=DARK, other=FLAT)
    assert_whole_scan(tmp_path / "all.tif", flats=tmp_path / "flats.tif", darks=f"{tmp_path}/fields.npz:off")


def test_what_is_odd_in_a_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="no numbered series"), open_scan(tmp_path):
        pass
    write(tmp_path, "p{}.tif", FRAMES)
    (tmp_path / "p5.tif").rename(tmp_path / "preview.tif")
    with pytest.warns(InputWarning) as heard, open_scan(tmp_path):
        pass
    assert "preview.tif" in str(heard[0].message) and "after p4.tif" in str(heard[1].message)

    (tmp_path / "preview.tif").unlink()
    write(tmp_path, "p5.tif", [FLAT[:4]])
    with pytest.raises(InputError, match="p5.tif has 4×10"), open_scan(tmp_path) as scan:
        scan.raw(0)


def write_nxtomo(path, entry="entry"):
    keys = [2, 1, *[0] * 6, 3, 1, *[0] * 6, 1]
    frames = [DARK, FLAT, *FRAMES[:6], 0 * FLAT, FLAT, *FRAMES[6:], FLAT]
    angles = np.full(len(keys), np.nan)
    angles[np.equal(keys, 0)] = np.deg2rad(15 * np.arange(12))
    with h5py.File(path, "a") as file:
        detector = file.create_group(f"{entry}/instrument/detector")
        detector.update(data=frames, image_key=keys, x_pixel_size=6.5)
        detector["x_pixel_size"].attrs["units"] = "um"
        file[f"{entry}/sample/rotation_angle"] = angles
        file[f"{entry}/sample/rotation_angle"].attrs["units"] = "rad"
        file[f"{entry}/data/data"] = h5py.SoftLink(detector["data"].name)


def test_nxtomo_sorts_its_frames_by_their_key(tmp_path):
    path = tmp_path / "a.nxs"
    write_nxtomo(path)
    for spec in (path, f"{path}:entry/data/data"):
        scan = assert_whole_scan(spec)
        assert_allclose(scan.angles, 15 * np.arange(12))
        assert (scan.bin_size, scan.unit, scan.source_distance) == (6.5, "um", None)

    write_nxtomo(path, "entry2")
    with pytest.raises(InputError, match="entry, entry2"):
        assert_whole_scan(path)
    assert_whole_scan(f"{path}:entry2")


def test_the_diamond_pin(reference):
    with open_scan(reference / "ct/diamond_pin.nxs") as scan:
        data, dark, flat = scan.raw(16)
    assert (scan.slices, data.shape) == (32, (91, 160))
    assert dark.mean() < data.min() < flat.min()
    assert_allclose(scan.angles, -88.2 + 2 * np.arange(91), atol=1e-3)


def test_data_exchange_with_a_planned_rotation(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("exchange").update(data=FRAMES, data_white=[FLAT], data_dark=[DARK])
        file.create_group("process/acquisition/rotation").update(rotation_start=[-90.0], rotation_step=[2.5])
    assert_allclose(assert_whole_scan(tmp_path / "a.h5").angles, -90 + 2.5 * np.arange(12))


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_nikon_header_gives_the_geometry(tmp_path, encoding):
    (tmp_path / "part 7.xtekct").write_text(HEADER, encoding, newline="\r\n")
    write(tmp_path, "part 7_{:04}.tif", [*FRAMES, FRAMES[0]])
    write(tmp_path, "part 7_preview.tif", [FLAT])
    with open_scan(tmp_path) as scan:
        data, _, flat = scan.raw(4)
    assert (scan.source_distance, scan.detector_distance, scan.bin_size) == (76.75, 1127.5, 0.2)
    assert (scan.beam, scan.unit) == ("cone", "mm")
    assert_array_equal(data, FRAMES[:, 4])
    assert_array_equal(flat, FLAT[4])
    assert_allclose(scan.angles, 3.5 + 30 * np.arange(12))

    lines = [f"{number + 1}\t{29.5 * number}\t{number}.1\n" for number in range(12)]
    head = "Projections\tFrames\n12\t4\nProjection\tAngle(deg)\tTime(s)\n"
    (tmp_path / "_ctdata.txt").write_text(head + "".join(lines), encoding)
    with open_scan(tmp_path / "part 7.xtekct") as scan:
        assert_allclose(scan.angles, 29.5 * np.arange(12))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("part 7", "other", "only a header"), ("ions=12", "ions=20", "lists 20"), ("=76.75", "=", "SrcToObject")],
)
def test_a_nikon_header_that_does_not_fit_is_refused(tmp_path, old, new, words):
    (tmp_path / "a.xtekct").write_text(HEADER.replace(old, new))
    write(tmp_path, "part 7_{:04}.tif", FRAMES)
    with pytest.raises(InputError, match=words), open_scan(tmp_path):
        pass


def test_a_compressed_projection_is_unpacked_once_a_slab(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=FRAMES, chunks=(1, 6, 10), compression="gzip")
    monkeypatch.setattr(slabs, "SLAB_BYTES", 12 * 3 * 10 * 4)
    shapes = []
    read = h5py.Dataset.__getitem__

    def counted(dataset, key):
        shapes.append(read(dataset, key).shape)
        return read(dataset, key)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    with open_scan(tmp_path / "a.h5") as scan:
        assert_array_equal([scan.raw(row)[0] for row in range(6)], FRAMES.swapaxes(0, 1))
    assert shapes == [(12, 3, 10)] * 2


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 0, 2), (2, 0, 1)])
@pytest.mark.parametrize("binning", [1, 2, 3])
def test_rows_are_read_and_binned_in_any_stored_order(axes, binning):
    stored = FRAMES.transpose(np.argsort(axes))
    scan = Projections(Frames.of(stored, axes), binning=binning)
    columns = 10 // binning
    expected = FRAMES[:, :, : columns * binning].reshape(12, -1, binning, columns, binning).mean((2, 4))
    rows = [0, 6 // binning - 1]
    assert scan.shape == expected.shape
    assert_allclose(scan.read(rows).data, expected[:, rows], rtol=1e-6)
