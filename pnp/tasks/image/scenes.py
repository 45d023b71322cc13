"""The scene behind a measured image or volume, tile by tile."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pnp.automatic.arrays import with_image
from pnp.automatic.blocks import in_blocks
from pnp.automatic.callbacks import shown_as, synthesised
from pnp.automatic.check import check
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.automatic.solve import solve, specialist_for
from pnp.automatic.tiling import on_grid, tile_for, tiled
from pnp.automatic.unrolled_method import UnrolledMethod
from pnp.noise.models import ImpulseNoise, PhotonNoise
from pnp.operators import Blur, Identity, Operator
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.solvers import Result
from pnp.tasks.image.findings import Findings, Optics
from pnp.tasks.image.highlights import highlights, kept_white
from pnp.tasks.image.ringing import reduced_kernel, reduction_for, without_ghosts
from pnp.tasks.image.rules import blur, counts
from pnp.tasks.image.softness import lens_softness, softened

Places = tuple[Tensor, ...]  # the row and the column of each pixel of a tile, if the blur varies

_PRIOR_REACH = 32  # pixels of a tile's margin that are for the prior
_LEAST_SHARED_MARGIN = 16  # voxels
_SCENE_GRID = 4  # pixels; on the usual grid, a photograph would gain up to a twentieth on each side
_LONG_SIDE = 1000  # pixels
_FAIRLY_FAST_PRIMES = (11, 13)
_SEAM = 2  # pixels between an open scene's opposite edges, so that these can differ


@dataclass(frozen=True)
class Scene:
    optics: Optics
    spacing: tuple[float, ...]
    tile: int | None
    choices: Choices
    suspects: str
    softness: float | None  # to leave in the result; None to judge it by the kernel

    def restore(self, image: Tensor, valid: Tensor, findings: Findings) -> Result:
        """Only the `valid` pixels of the image are data."""
        kernel = self.optics.kernel
        of_tiles: dict[str, Any] = {}  # what any tile has found

        def restore_tile(y: Tensor, valid: Tensor, *places: Tensor) -> Result:
            A = self._operator(y.shape[1:], wraps=self.optics.periodic and y is image)
            result, found = self._restore_tile(y, valid, A, places, findings)
            of_tiles.update(found)
            return result

        tile = tile_for(image, self.tile)
        if self.optics.is_open_volume:
            reach = [side // 2 for side in kernel.shape]
            result = in_blocks(restore_tile, [image, valid], tile, reach)
        else:
            # Under a varying blur, a tile needs to know where it lies.
            places = torch.meshgrid(*map(torch.arange, image.shape[1:]), indexing="ij") if self.optics.grid else ()
            images = [image, valid, *places]
            result = tiled(restore_tile, images, tile, self._margin(findings), wrap=self.optics.periodic)
        result.settings |= findings.report | of_tiles
        return result

    def _restore_tile(
        self, y: Tensor, valid: Tensor, A: Operator, places: Places, findings: Findings
    ) -> tuple[Result, dict[str, Any]]:
        """And what it has found, for `settings`. `A` has the typical kernel."""
        found: dict[str, Any] = {}
        window, _ = A.factors()
        light = findings.transfer.to_light(y)
        clipped = torch.zeros_like(valid)
        if findings.clipped_from is not None:
            lit = highlights(A, light, y > findings.clipped_from, findings.survey.floor)
            clipped = lit & (y > findings.clipped_from)
            valid = valid & ~lit
            if lit.any():
                found["highlights"] = "clipped"

        if self.optics.grid is not None:
            rows, columns = places
            A = self.optics.grid.behind(window, rows[:, 0].numpy(), columns[0].numpy())
        measurement = self._describe(A, light, valid, findings)
        unrolled = self._unrolled(findings)
        shown = shown_as(self.choices, window)
        if not unrolled:  # which alone works on values, and not on light
            shown = shown_as(shown, findings.transfer.to_values)
        result = solve(measurement, synthesised(shown, A.shape))
        restored = findings.transfer.to_values(window(result.image))

        softness = self.softness
        if unrolled and result.converged and not self.optics.periodic:  # a real photograph, and no simulation
            restored = self._without_ringing(restored, y, valid, places, findings, unrolled)
            restored = without_ghosts(restored, self.optics.kernel, findings.survey.spectrum.kernel_error)
            if clipped.any():
                restored = kept_white(restored, A, clipped, white=float(y.detach().max()))
            if softness is None:
                softness = lens_softness(self.optics.kernel, unrolled.kernel_error)
            # The check is of this image. Only the scene beyond its frame is still the solver's.
            change = findings.transfer.to_light(restored) - window(result.image)
            result.image = result.image + window.adjoint(change)
        result.diagnostics = check(measurement, result, self.choices)

        # The softness is a blur that is left on purpose, and padding is no light, so neither can misfit.
        if softness:
            restored = softened(restored, softness)
            found["softness"] = softness
        if isinstance(findings.noise, PhotonNoise):
            restored = findings.noise.with_padding_kept(y, restored)
        return with_image(result, restored), found

    def _unrolled(self, findings: Findings) -> UnrolledMethod | None:
        """That method, if it is the one that runs."""
        return specialist_for(findings.unrolled, self.choices)

    def _margin(self, findings: Findings) -> int:
        """Of a tile. Under an exact kernel, the unrolled network leaves no ringing at an open edge."""
        for_kernel = 2 * max(self.optics.kernel.shape[-2:])
        unrolled = self._unrolled(findings)
        if unrolled and blur.is_exact(self.optics.kernel, unrolled.kernel_error):
            return max(_PRIOR_REACH, for_kernel)
        return _PRIOR_REACH + for_kernel

    def _without_ringing(
        self, restored: Tensor, y: Tensor, valid: Tensor, places: Places, findings: Findings, unrolled: UnrolledMethod
    ) -> Tensor:
        reduction = reduction_for(self.optics.kernel, unrolled, y.shape[1:])
        if reduction is None:
            return restored
        small = replace(self, optics=replace(self.optics, kernel=reduction.kernel))
        light = reduction.reduced(findings.transfer.to_light(y))
        A = small._operator(light.shape[1:], wraps=False)
        if (grid := self.optics.grid) is not None:
            rows, columns = (each[:: reduction.factor, :: reduction.factor] for each in places)
            grid = replace(grid, kernels=reduced_kernel(grid.kernels, reduction.factor))
            A = grid.behind(A.factors()[0], rows[:, 0].numpy(), columns[0].numpy())
        told = findings._replace(unrolled=reduction.method)
        measurement = small._describe(A, light, reduction.wholly_seen(valid), told)
        scene = solve(measurement, replace(self.choices, callback=None)).image
        window, _ = A.factors()
        calm = reduction.without_ringing(restored, findings.transfer.to_values(window(scene)))
        if unrolled.lower is None:
            return calm
        return calm.clamp_min(unrolled.lower)

    def _describe(self, A: Operator, light: Tensor, valid: Tensor, findings: Findings) -> Measurement:
        noise = findings.noise
        rule = blur.rule(A, findings.survey.spectrum, noise.sigma, len(light), self.optics.periodic)
        if isinstance(noise, PhotonNoise) or len(A.shape) == 3:
            rule = counts.with_tv_weight(rule)
        if findings.shows_stars:
            rule = blur.for_stars(rule)
        has_gaps = isinstance(noise, ImpulseNoise) or not valid.all()
        measurement = Measurement(
            operator=A,
            data=light,
            noise=noise,
            rule=rule,
            weights=valid if has_gaps else None,
            bound=findings.bound,
            first_guess=A.first_guess(light),
            spacing=self.spacing,
            suspects=self.suspects,
            doubts=findings.survey.doubts(self.suspects),
            black=findings.black,
            specialist=findings.unrolled,
        )
        if not isinstance(noise, PhotonNoise):
            return measurement
        return replace(
            measurement,
            data=light.clamp_min(noise.zero),
            noise=counts.expected_misfit(noise, self.optics.is_open_volume),
            rule=counts.rule(rule, self.optics.is_open_volume),
            auxiliaries=(counts.AUXILIARY,),
        )

    def _operator(self, frame: tuple[int, ...], wraps: bool) -> Operator:
        if self.optics.kernel.size == 1:
            return Identity(frame)
        if wraps:
            return Blur(self.optics.kernel, frame)
        starts = []
        scene = []
        for side, kernel_side in zip(frame, self.optics.kernel.shape, strict=True):
            reach = kernel_side // 2
            # The tiles of a periodic image keep the network's grid where the whole image has it.
            start = on_grid(reach) if self.optics.periodic else reach
            margins = start + reach + _SEAM
            if self.optics.is_open_volume:
                # Such margins would be most of a volume. So opposite faces share one, which is still
                # wide enough to keep the light of each from the other.
                margins = min(margins, max(reach, _LEAST_SHARED_MARGIN))
                start = min(start, margins // 2)
                scene.append(fast_size(side + margins))
            else:
                scene.append(_scene_side(side + margins))
            starts.append(start)
        return Window(scene, frame, starts) @ Blur(self.optics.kernel, scene)


def _scene_side(least: int) -> int:
    """Long fast sizes lie far apart, and the spare pixels would cost more than one slower factor of the FFT does."""
    factors = (1, *_FAIRLY_FAST_PRIMES) if least >= _LONG_SIDE else (1,)
    return min(factor * fast_size(math.ceil(least / factor), _SCENE_GRID) for factor in factors)
