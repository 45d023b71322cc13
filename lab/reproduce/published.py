"""What the authors published.

The settings are from their MATLAB package, and the figures from Figueiredo and Wright's slides on
augmented Lagrangian methods.
"""

from typing import NamedTuple

from lab.reproduce.authors import Csalsa, Salsa

SALSA = {
    "frame": Salsa(tau=0.0075, mu=0.0075, tol=1e-3),
    "tv": Salsa(tau=0.025, mu=0.0025, tol=1e-5, steps=10),
    "mri": Salsa(tau=9e-5, mu=9e-3, tol=5e-6, steps=10),
    "inpainting": Salsa(tau=0.2, mu=5e-3, tol=1e-4, steps=20),  # τ is in units of σ²
}
CSALSA = {
    "synthesis": Csalsa(mu=1.0, growth=1.03, tol=1e-4),
    "analysis": Csalsa(mu=1.2, growth=1.03, tol=1e-4),
    # This takes the frames' stopping rule. The package's own, a change in TV under 1e-6, fires by
    # chance where TV turns round.
    "tv": Csalsa(mu=1.0, growth=1.01, tol=1e-4, steps=5),
    "mri": Csalsa(mu=1.0, growth=1.1, tol=1e-6, steps=10),
}


class Figures(NamedTuple):
    calls: int
    iterations: int
    seconds: float
    mse: float | None = None
    isnr: float | None = None


PUBLISHED = {  # by table, experiment and solver
    ("inpainting", "tv", "fista"): Figures(1022, 340, 263.8, 92.01, 18.96),
    ("inpainting", "tv", "twist"): Figures(271, 124, 112.7, 100.92, 18.54),
    ("inpainting", "tv", "salsa"): Figures(84, 28, 20.88, 77.61, 19.68),
    ("synthesis", "1", "spgl1"): Figures(1029, 340, 441.16),
    ("synthesis", "2A", "spgl1"): Figures(511, 160, 202.67),
    ("synthesis", "2B", "spgl1"): Figures(377, 98, 120.5),
    ("synthesis", "3A", "spgl1"): Figures(675, 235, 266.41),
    ("synthesis", "3B", "spgl1"): Figures(404, 147, 161.17),
    ("synthesis", "1", "nesta"): Figures(3520, 880, 590.79),
    ("synthesis", "2A", "nesta"): Figures(4897, 1224, 798.81),
    ("synthesis", "2B", "nesta"): Figures(3397, 849, 557.02),
    ("synthesis", "3A", "nesta"): Figures(2622, 656, 423.41),
    ("synthesis", "3B", "nesta"): Figures(2446, 551, 354.59),
    ("synthesis", "1", "csalsa"): Figures(398, 134, 100.72),
    ("synthesis", "2A", "csalsa"): Figures(451, 136, 98.85),
    ("synthesis", "2B", "csalsa"): Figures(362, 109, 81.69),
    ("synthesis", "3A", "csalsa"): Figures(172, 58, 42.56),
    ("synthesis", "3B", "csalsa"): Figures(134, 41, 29.57),
    ("analysis", "1", "nesta"): Figures(2881, 720, 353.88),
    ("analysis", "2A", "nesta"): Figures(2451, 613, 291.14),
    ("analysis", "2B", "nesta"): Figures(2139, 535, 254.94),
    ("analysis", "3A", "nesta"): Figures(2203, 551, 261.89),
    ("analysis", "3B", "nesta"): Figures(1967, 492, 236.45),
    ("analysis", "1", "csalsa"): Figures(413, 138, 80.32),
    ("analysis", "2A", "csalsa"): Figures(362, 109, 62.65),
    ("analysis", "2B", "csalsa"): Figures(290, 87, 50.14),
    ("analysis", "3A", "csalsa"): Figures(137, 42, 23.83),
    ("analysis", "3B", "csalsa"): Figures(116, 39, 22.38),
    ("tv", "1", "nesta"): Figures(7783, 1945, 311.98),
    ("tv", "2A", "nesta"): Figures(7323, 1830, 279.36),
    ("tv", "2B", "nesta"): Figures(6828, 1707, 265.35),
    ("tv", "3A", "nesta"): Figures(6594, 1649, 250.37),
    ("tv", "3B", "nesta"): Figures(5514, 1379, 210.94),
    ("tv", "1", "csalsa"): Figures(695, 232, 62.56),
    ("tv", "2A", "csalsa"): Figures(559, 150, 38.63),
    ("tv", "2B", "csalsa"): Figures(299, 100, 25.47),
    ("tv", "3A", "csalsa"): Figures(176, 59, 15.08),
    ("tv", "3B", "csalsa"): Figures(108, 37, 9.23),
}
