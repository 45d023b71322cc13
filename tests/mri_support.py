"""Small simulated MRI scans, made without the code under test."""

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.support import psnr, sample


def fft(x, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def ifft(kspace, axes=(-2, -1)):
    return fft(kspace.conj(), axes).conj()


def rss(coils):
    return np.linalg.norm(coils, axis=0)


def places(*shape):
    return np.meshgrid(*[np.linspace(-1, 1, side) for side in shape], indexing="ij")


def body(height, width=None):
    """A photograph as tissue, in air, with no symmetry."""
    width = width or height
    rows, columns = places(height, width)
    tissue = 0.3 + 0.7 * sample("camera", max(height, width))[:height, :width]
    return gaussian_filter(tissue * (np.hypot(rows / 0.85, columns / 0.75) < 1), 0.6)


def ring_coils(count, height, width=None):
    rows, columns = places(height, width or height)
    maps = 1 / (rows + 1j * columns - 1.8 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None])
    return maps / rss(maps)


def noise(shape, sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, (*shape, 2)) @ [1, 1j]


def noisy(values, sigma=0.004, seed=0):
    return values + noise(values.shape, sigma, seed)


def lines(count, step, centre=16):
    index = np.arange(count) - count // 2
    return (index % step == 0) | (abs(index + 0.5) < centre / 2)


def spokes(count, side):
    angles = np.arange(count) * np.pi * 0.618034
    radii = np.arange(-side, side) / 2
    return np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], -1)


def spirals(count, turns, side, samples=500):
    time = np.linspace(0, 1, samples)
    places = side / 2 * time**1.3 * np.exp(2j * np.pi * (turns * time + np.arange(count)[:, None] / count))
    return np.stack([places.real, places.imag], -1)


def direct_sum(images, trajectory):
    """The definition of k-space at `trajectory`, in cycles per field of view."""
    height, width = images.shape[-2:]
    points = trajectory.reshape(-1, 2)
    down = np.exp(-2j * np.pi * np.outer(points[:, 0], np.arange(height) - height // 2) / height)
    across = np.exp(-2j * np.pi * np.outer(points[:, 1], np.arange(width) - width // 2) / width)
    sums = ((down @ images) * across).sum(-1) / np.sqrt(height * width)
    return sums.reshape(images.shape[:-2] + trajectory.shape[:-1])


def score(image, truth):
    return psnr(abs(image), abs(truth), abs(truth).max())


def header(encoded, recon, field, recon_field, trajectory="cartesian", centre=None, mode=None):
    """An ISMRMRD header; all sizes are (x, y, z)."""

    def space(name, matrix, lengths):
        sizes, millimetres = ("<x>{}</x><y>{}</y><z>{}</z>".format(*values) for values in (matrix, lengths))
        return f"<{name}><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{millimetres}</fieldOfView_mm></{name}>"

    parts = [space("encodedSpace", encoded, field), space("reconSpace", recon, recon_field)]
    if centre:
        parts += [f"<encodingLimits><kspace_encoding_step_1><center>{centre}</center>"]
        parts += ["</kspace_encoding_step_1></encodingLimits>"]
    parts += [f"<trajectory>{trajectory}</trajectory>"]
    if mode:
        parts += [f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"]
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{"".join(parts)}</encoding></ismrmrdHeader>'


def readout(data, flag=None, trajectory=None, line=0, partition=0, height=0, **fields):
    """An ISMRMRD acquisition. `fields` are counters, or those of its head."""
    import ismrmrd

    if trajectory is not None:
        trajectory = np.ascontiguousarray(trajectory, np.float32)
    acquisition = ismrmrd.Acquisition.from_array(np.ascontiguousarray(data, np.complex64), trajectory)
    acquisition.center_sample = data.shape[1] // 2
    acquisition.idx.kspace_encode_step_1 = line
    acquisition.idx.kspace_encode_step_2 = partition
    acquisition.slice_dir[2] = 1
    acquisition.position[2] = height
    for name, value in fields.items():
        setattr(acquisition.idx if hasattr(acquisition.idx, name) else acquisition, name, value)
    if flag:
        acquisition.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    return acquisition


def write_raw(path, xml, readouts):
    import ismrmrd

    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(xml)
    if readouts:
        with ismrmrd.File(str(path)) as file:
            file["dataset"].acquisitions = readouts
    return path


def write_bart(name, values):
    name.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
    values.astype(np.complex64).T.tofile(name.with_suffix(".cfl"))


def read_bart(name):
    shape = [int(word) for word in name.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(name.with_suffix(".cfl"), np.complex64).reshape(shape, order="F")
