"""The docs' examples, and work with other libraries."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import pnp
from tests.support import kernel, psnr, random, sample

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        if "import deepinv" in example:
            pytest.importorskip("deepinv")
        exec(compile(example, page.name, "exec"), names)


def test_links_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("models/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_dependency_has_a_lowest_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        assert [name for name in group if ">=" not in name and not name.startswith(project["name"])] == []


@pytest.fixture
def blur():
    x = torch.tensor(sample("camera", 48), dtype=torch.float32)[None, None]
    A = pnp.operators.Blur(kernel(5, 5), (48, 48))
    return A, x, A(x) + 0.01 * random(1, 1, 48, 48, dtype=torch.float32)


def test_a_deepinv_physics_is_an_operator(blur):
    deepinv, (A, _, y) = pytest.importorskip("deepinv"), blur
    physics = deepinv.physics.BlurFFT((1, 48, 48), kernel(5, 5).float()[None, None])
    ours, theirs = (pnp.solvers.admm(each, y, pnp.priors.TV(), 1e-3).image for each in (A, physics))
    assert psnr(ours, theirs) > 50


def test_a_scipy_operator_is_an_operator(blur):
    A, _, y = blur
    forward, adjoint = (lambda v, f=f: f(torch.tensor(v).view(48, 48)).numpy().ravel() for f in (A, A.adjoint))
    matrix = scipy.sparse.linalg.LinearOperator((48**2,) * 2, forward, adjoint, dtype=np.float32)
    ours, theirs = (pnp.solvers.admm(each, y, pnp.priors.TV(), 1e-3).image for each in (A, matrix))
    assert psnr(ours, theirs) > 50


def test_a_deepinv_denoiser_is_a_prior(blur):
    deepinv, (A, _, y) = pytest.importorskip("deepinv"), blur
    tv, median = deepinv.models.TVDenoiser(n_it_max=50), deepinv.models.MedianFilter(3)
    priors = (pnp.priors.TV(periodic=False), lambda x, sigma: tv(x, sigma**2))  # its argument is the weight
    ours, theirs = (pnp.solvers.admm(A, y, prior, 1e-3, max_iter=200).image for prior in priors)
    assert psnr(ours, theirs) > 40
    np.testing.assert_allclose(pnp.denoise(y[0, 0].numpy(), prior=median).image, median(y)[0, 0], atol=1e-5)


def test_our_network_is_a_deepinv_prior(blur):
    deepinv, (_, x, y) = pytest.importorskip("deepinv"), blur
    physics = deepinv.physics.BlurFFT((1, 48, 48), kernel(5, 5).float()[None, None])
    assert psnr(deepinv.optim.DPIR(0.01, pnp.priors.load_denoiser())(y, physics), x) > psnr(y, x) + 4
