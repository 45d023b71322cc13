"""Race FISTA, TwIST and ADMM on a problem of the SALSA tables: TV deblurring of a 9 × 9 box."""

import numpy as np
import torch
from common import psnr, sample, save
from matplotlib.figure import Figure

from pnp.operators import Blur
from pnp.priors import TV
from pnp.solvers import admm, fista, twist

torch.manual_seed(0)
truth = sample("camera")[24:152, 64:192]
A = Blur(torch.ones(9, 9) / 81, truth.shape)
y = A(255 * torch.tensor(truth)) + 0.56 * torch.randn(truth.shape)

# With the data term in its solve, as here, ADMM is the method that its authors call SALSA.
runs = {
    "FISTA": fista(A, y, TV(), weight=0.025, max_iter=300, objective=True),
    "TwIST": twist(A, y, TV(), weight=0.025, max_iter=300, objective=True),
    "ADMM": admm(A, y, TV(), weight=0.025, max_iter=300, objective=True),
}

lowest = min(min(run.history["objective"]) for run in runs.values())
figure = Figure(figsize=(6, 3.2), layout="constrained")
axes = figure.subplots()
needed = {}
for name, run in runs.items():
    excess = np.array(run.history["objective"]) / lowest - 1
    axes.loglog(run.history["iteration"], excess, label=name)
    isnr = psnr(run.image.numpy() / 255, truth) - psnr(y.numpy() / 255, truth)
    needed[name] = run.history["iteration"][np.flatnonzero(excess < 0.01)[0]]
    print(f"{name}: within 1 % after {needed[name]} iterations; final ISNR {isnr:.2f} dB")
axes.set(xlabel="iterations", ylabel="objective / lowest − 1", ylim=(1e-4, 1e2))
axes.legend()
save(figure)
