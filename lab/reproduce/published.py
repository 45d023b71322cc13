"""The authors' settings, and the figures from Figueiredo and Wright's slides on augmented Lagrangian methods."""

from typing import NamedTuple

from lab.reproduce.authors import Csalsa, Salsa

SALSA = {
    "frame": Salsa(0.0075, 0.0075, 1e-3),
    "tv": Salsa(0.025, 0.0025, 1e-5, steps=10),
    "mri": Salsa(9e-5, 9e-3, 5e-6, steps=10),
    "inpainting": Salsa(0.2, 5e-3, 1e-4, steps=20),  # τ is in units of σ²
}
CSALSA = {
    "synthesis": Csalsa(1.0, 1.03, 1e-4),
    "analysis": Csalsa(1.2, 1.03, 1e-4),
    # The frames' stopping rule. The package's own, a change in TV under 1e-6, fires by chance where TV turns round.
    "tv": Csalsa(1.0, 1.01, 1e-4, steps=5),
    "mri": Csalsa(1.0, 1.1, 1e-6, steps=10),
}


class Figures(NamedTuple):
    calls: int
    iterations: int
    seconds: float
    mse: float | None = None
    isnr: float | None = None


_DEBLURRING = {  # experiments 1, 2A, 2B, 3A and 3B: calls, iterations, seconds
    ("synthesis", "spgl1"): (
        (1029, 511, 377, 675, 404),
        (340, 160, 98, 235, 147),
        (441.16, 202.67, 120.5, 266.41, 161.17),
    ),
    ("synthesis", "nesta"): (
        (3520, 4897, 3397, 2622, 2446),
        (880, 1224, 849, 656, 551),
        (590.79, 798.81, 557.02, 423.41, 354.59),
    ),
    ("synthesis", "csalsa"): ((398, 451, 362, 172, 134), (134, 136, 109, 58, 41), (100.72, 98.85, 81.69, 42.56, 29.57)),
    ("analysis", "nesta"): (
        (2881, 2451, 2139, 2203, 1967),
        (720, 613, 535, 551, 492),
        (353.88, 291.14, 254.94, 261.89, 236.45),
    ),
    ("analysis", "csalsa"): ((413, 362, 290, 137, 116), (138, 109, 87, 42, 39), (80.32, 62.65, 50.14, 23.83, 22.38)),
    ("tv", "nesta"): (
        (7783, 7323, 6828, 6594, 5514),
        (1945, 1830, 1707, 1649, 1379),
        (311.98, 279.36, 265.35, 250.37, 210.94),
    ),
    ("tv", "csalsa"): ((695, 559, 299, 176, 108), (232, 150, 100, 59, 37), (62.56, 38.63, 25.47, 15.08, 9.23)),
}
PUBLISHED = {  # by table, experiment and solver
    ("inpainting", "tv", "fista"): Figures(1022, 340, 263.8, 92.01, 18.96),
    ("inpainting", "tv", "twist"): Figures(271, 124, 112.7, 100.92, 18.54),
    ("inpainting", "tv", "salsa"): Figures(84, 28, 20.88, 77.61, 19.68),
} | {
    (table, experiment, solver): Figures(calls, iterations, seconds)
    for (table, solver), columns in _DEBLURRING.items()
    for experiment, calls, iterations, seconds in zip(("1", "2A", "2B", "3A", "3B"), *columns, strict=True)
}
