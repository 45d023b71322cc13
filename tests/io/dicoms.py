"""Small DICOM files, written by pydicom."""

import numpy as np
import pytest

pydicom = pytest.importorskip("pydicom")

AXIAL = [1, 0, 0, 0, 1, 0]


def dataset(**tags):
    data = pydicom.Dataset()
    data.update(tags)
    return data


def save_dicom(path, stored, photometric="MONOCHROME2", bits=12, **tags):
    data = dataset(SOPClassUID=pydicom.uid.CTImageStorage)
    data.set_pixel_data(stored, photometric, bits)
    data.update(tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    data.save_as(path, enforce_file_format=True)
    return path


def decimals(values):
    """Short enough for DICOM's 16 letters."""
    return np.round(np.ravel(values), 6).tolist()


def in_ras(corner, cosines, pixel, row, column):
    """Equation C.7.6.2.1-1 of the standard, and then NIfTI's signs."""
    along_row, down_column = np.reshape(cosines, (2, 3))
    return (corner + column * pixel[1] * along_row + row * pixel[0] * down_column) * [-1, -1, 1]
