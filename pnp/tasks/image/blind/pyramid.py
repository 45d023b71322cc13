"""A photograph at ever smaller sizes, at which its blur is ever smaller too."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor
from torch.nn import functional as F

from pnp.tasks.image.blind.edges import Frame
from pnp.tasks.image.blind.likelihood import Likelihood

RATIO = 2**0.5  # of one level's side to the next's


@dataclass
class Level:
    parts: Tensor  # (N, H, W), grey
    valid: Tensor  # false where it clipped

    def smaller(self, levels: int) -> "Level":
        if not levels:
            return self

        def reduced(x: Tensor) -> Tensor:
            scale = RATIO**-levels
            return F.interpolate(x[None], scale_factor=scale, mode="bilinear", antialias=True)[0]

        return Level(reduced(self.parts), reduced(self.valid.float()) > 0.5)

    def middle(self, side: int) -> "Level":
        """Of each part, at most `side` pixels high and wide."""
        starts = [max(0, (length - side) // 2) for length in self.parts.shape[1:]]
        window = (slice(None), *(slice(start, start + side) for start in starts))
        return Level(self.parts[window], self.valid[window])

    def frame(self, side: int) -> Frame:
        return Frame(self.parts, self.valid, side)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.parts, self.valid)
