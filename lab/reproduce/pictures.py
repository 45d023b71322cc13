"""A table's convergence plot and restored images."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lab.reproduce.tables import Experiment
from pnp.io import Picture, atomic, write_image

_COLOURS = {
    **dict.fromkeys(("fista", "nesta", "pdhg"), "tab:blue"),
    **dict.fromkeys(("twist", "spgl1", "ncs"), "tab:orange"),
    **dict.fromkeys(("salsa", "csalsa", "lalm"), "tab:green"),
    **{"auto": "tab:red", "pnp": "tab:purple", "fbp": "tab:gray"},
}


def write_pictures(folder: Path, title: str, experiments: Sequence[Experiment], overwrite: bool) -> None:
    figure = Figure(figsize=(max(4 * len(experiments), 5.5), 7), layout="constrained")
    figure.suptitle(title)
    for experiment, (above, below) in zip(
        experiments, figure.subplots(2, len(experiments), squeeze=False).T, strict=True
    ):
        _plot(experiment, above, below)
        images = {"observed": experiment.scene.observed} | {row.solver: row.image for row in experiment.rows}
        for name, image in images.items():
            grey = (image * (255 / experiment.scene.white)).round().clamp(0, 255).numpy().astype(np.uint8)
            write_image(folder / f"{experiment.name}-{name}.png", grey, Picture(grey, white=255), overwrite=overwrite)
    with atomic(folder / "convergence.png", overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=100)


def _plot(experiment: Experiment, above: Axes, below: Axes) -> None:
    best = min(row.objective for row in experiment.rows if row.objective is not None and row.solver != "spgl1")
    for row in experiment.rows:
        style = {
            "color": _COLOURS[row.solver.removesuffix("-tuned")],
            "marker": "o",
            "markevery": [-1],
            "label": row.solver,
        }
        style["linestyle"] = "--" if row.solver.endswith("-tuned") else "-"
        if row.curve:
            _, seconds, objective, _ = np.transpose(row.curve)
            above.plot(seconds, objective / (best or 1), **style)  # type: ignore[arg-type]
        calls, isnr = [p.calls for p in row.curve] or [row.calls], [p.isnr for p in row.curve] or [row.isnr]
        below.plot(calls, isnr, **style)  # type: ignore[arg-type]
    above.set(title=experiment.name, xscale="log", xlabel="seconds", ylabel="objective / lowest final objective")
    above.set_yscale("function", functions=(lambda v: np.arcsinh(100 * (v - 1)), lambda v: 1 + np.sinh(v) / 100))
    ticks = [0.9, 0.99, 1, 1.01, 1.1, 1.5, 2, 5, 10]
    above.set_yticks(ticks, map(str, ticks))
    above.set_ylim(0.9, 10)
    below.set(xscale="log", xlabel="operator calls", ylabel="ISNR (dB)")
    below.set_ylim(bottom=max(below.get_ylim()[0], min(0, *(row.isnr for row in experiment.rows)) - 1))
    below.legend()
    for axes in (above, below):
        axes.grid(alpha=0.3)
