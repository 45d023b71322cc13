"""RTK and MBIRJAX, set up for one of our cone-beam operators. Each is imported only when it is asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pnp.operators import ConeBeam

_MAGNIFICATION = 2  # a detector through the axis would cut the rays short


class Rtk:
    """Its CPU filters. Its x, y and z are our columns, slices and rows."""

    def __init__(self, A: ConeBeam) -> None:
        import itk
        from itk import RTK

        self._itk = itk
        self._rtk = RTK
        self._kind = itk.Image[itk.F, 3]
        self._A = A
        fan = A.geometry.fan
        self._geometry = RTK.ThreeDCircularProjectionGeometry.New()
        for angle in np.rad2deg(fan.angles):
            self._geometry.AddProjection(fan.source, _MAGNIFICATION * fan.source, float(angle))

    def project(self, volume: np.ndarray) -> np.ndarray:
        joseph = self._rtk.JosephForwardProjectionImageFilter[self._kind, self._kind].New()
        return self._run(joseph, self._views(np.zeros(self._A.out_shape)), self._volume(volume))

    def back_project(self, y: np.ndarray) -> np.ndarray:
        return self._to_volume(self._rtk.JosephBackProjectionImageFilter[self._kind, self._kind].New(), y)

    def fdk(self, y: np.ndarray) -> np.ndarray:
        return self._to_volume(self._rtk.FDKConeBeamReconstructionFilter[self._kind].New(), y)

    def sart(self, y: np.ndarray) -> np.ndarray:
        """With its defaults, and no negative values."""
        sart = self._rtk.SARTConeBeamReconstructionFilter[self._kind, self._kind].New()
        sart.SetEnforcePositivity(True)
        return self._to_volume(sart, y)

    def _to_volume(self, method: Any, y: np.ndarray) -> np.ndarray:
        return self._run(method, self._volume(np.zeros(self._A.shape)), self._views(y)).transpose(1, 0, 2)

    def _run(self, method: Any, start: Any, source: Any) -> np.ndarray:
        method.SetInput(0, start)
        method.SetInput(1, source)
        method.SetGeometry(self._geometry)
        method.Update()
        return self._itk.array_from_image(method.GetOutput())

    def _volume(self, volume: np.ndarray) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(volume.transpose(1, 0, 2), np.float32))
        slices, height, width = volume.shape
        image.SetOrigin([-(side - 1) / 2 for side in (width, slices, height)])
        return image

    def _views(self, y: np.ndarray) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(y, np.float32))
        geometry = self._A.geometry
        pitch = _MAGNIFICATION * geometry.fan.pitch
        image.SetSpacing([pitch, pitch, 1])
        image.SetOrigin([-geometry.fan.center * pitch, -geometry.level[1] * pitch, 0])
        return image


def mbirjax_prediction(A: ConeBeam, y: np.ndarray) -> Callable[[ConeBeam], np.ndarray]:
    """Reconstructs with its defaults. The function that it gives projects that volume with MBIRJAX's own projector."""
    volume, _ = _mbirjax_model(A).recon(y, logfile_path=None, print_logs=False)
    return lambda other: np.asarray(_mbirjax_model(other).forward_project(volume))


def _mbirjax_model(A: ConeBeam) -> Any:
    """For an axis in the detector's middle. Its unit of length is the bin."""
    import mbirjax

    fan = A.geometry.fan
    source = fan.source / fan.pitch
    model = mbirjax.ConeBeamModel(A.out_shape, fan.angles, source_detector_dist=source, source_iso_dist=source)
    model.set_params(verbose=0)
    return model
