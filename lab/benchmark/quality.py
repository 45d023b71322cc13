"""How good the images are. Nothing but the data is given to a task, unless the row says so.

A protocol is a function from `Data` to rows. docs/quality.md describes each.
"""

from functools import partial

from lab.benchmark import cone, trajectories
from lab.benchmark import quality_photographs as photographs
from lab.benchmark import quality_real_noise as real
from lab.benchmark import quality_scans as scans
from lab.benchmark import quality_shaken as shaken
from lab.benchmark import quality_varying as varying
from lab.benchmark.quality_grid import solvers
from lab.benchmark.quality_instruments import controls, instruments, stacks
from lab.benchmark.quality_objects import objects
from lab.benchmark.quality_operators import operators
from lab.benchmark.quality_uncertainty import uncertainty
from lab.benchmark.quality_widefield import widefield

PROTOCOLS = {
    "photos": photographs.shaken,
    "blind": shaken.blind,
    "koehler": shaken.koehler,
    "rolled": varying.rolled,
    "focus": varying.focus,
    "refocus": partial(varying.focus, refocus=True),
    "blur-a": partial(photographs.blur, shake=2, sigma=2.55 / 255),
    "blur-b": partial(photographs.blur, shake=4, sigma=7.65 / 255),
    "holes": photographs.holes,
    "objects": objects,
    "noise": photographs.noise,
    "colour": photographs.colour,
    "cameras": real.cameras,
    "phones": real.phones,
    "fluorescence": real.fluorescence,
    "jpeg": real.jpeg,
    "clean": real.clean,
    "instruments": instruments,
    "controls": controls,
    "stacks": stacks,
    "weight": photographs.weight,
    "phantom": scans.phantom,
    "tooth": scans.tooth,
    "neutron": scans.neutron,
    "fan": scans.fan,
    "walnut": partial(cone.quality, load=cone.walnut_split),
    "cylinder": partial(cone.quality, load=cone.cylinder_split),
    "brain": scans.brain,
    "radial": trajectories.radial,
    "spiral": trajectories.spiral,
    "bead": scans.bead,
    "widefield": widefield,
    "poisson": photographs.poisson,
    "upscale": photographs.upscale,
    "operators": operators,
    "uncertainty": uncertainty,
    "solvers": solvers,
}
