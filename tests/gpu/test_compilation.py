"""Every kernel compiles to machine code for an A100, which needs no GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

# A process of its own, since the interpreter cannot be switched off. The arguments are those of real launches, and
# Triton reads their types as it would on a GPU; only the last step, the launch itself, is left out.
PROGRAM = """
import json
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from pnp.gpu import cone, radon, trust, tv
from pnp.operators import ConeBeam, Radon
from pnp.priors import TV

triton.runtime.driver.set_active(
    SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", 80, 32),
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
    )
)
programs = {}


def compile_only(kernel, count, *arguments):
    program = kernel.warmup(*arguments, grid=(count,))
    programs[program.hash] = {
        "kernel": f"{kernel.fn.__module__}.{kernel.fn.__name__}",
        "is_for_sm_80": ".target sm_80" in program.asm["ptx"] and program.asm["cubin"].startswith(b"\\x7fELF"),
        "uses_doubles": ".f64" in program.asm["ptx"],
        "layout_conversions": program.asm["ttgir"].count("convert_layout"),
        "precision": str(arguments[0].dtype),
    }


cone.launch = radon.launch = tv.launch = compile_only
trust._DEVICE_TYPE = "cpu"
trust._fault = lambda trial, like: None
for dtype in (torch.float32, torch.float64):
    for side in (1, 5, 16):  # by default, Triton compiles again for a 1 and for a multiple of 16
        x = torch.ones(side, side, side, dtype=dtype)
        Radon((side, side), [0, 80]).normal(x)
        ConeBeam(x.shape, [0, 80], (side, side), source_distance=50, detector_distance=50).normal(x)
        for prior, image in ((TV(), x), (TV(periodic=False, spacing=(1, 1, 1)), 1j * x)):
            z = prior.transform(x.shape)(image)
            prior.fused_update(None, image, z, z, 0.1, 1.5)
print(json.dumps(list(programs.values())))
"""
# Each projector has a forward and an adjoint form.
KERNELS = ["cone._follow_rays"] * 2 + ["radon._follow_rays"] * 2 + ["tv._pull", "tv._shrink"]


@pytest.mark.usefixtures("needs_triton")
def test_each_kernel_compiles_once_for_each_precision(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    programs = json.loads(run.stdout)
    for precision in ("torch.float32", "torch.float64"):
        own = [program for program in programs if program["precision"] == precision]
        assert sorted(program["kernel"].removeprefix("pnp.gpu.") for program in own) == KERNELS
        assert all(program["is_for_sm_80"] for program in own)
        assert [program["layout_conversions"] for program in own if "_follow_rays" in program["kernel"]] == [0] * 4
        # A stray double would slow single precision many times on most GPUs.
        assert {program["uses_doubles"] for program in own} == {precision == "torch.float64"}
