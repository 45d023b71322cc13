"""Good manners inside other people's programs. Each test needs a process in which Numba has not started."""

import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

FIRST_CALLS = {
    "radon": "pnp.operators.Radon((8, 8), [0, 60, 120])(torch.rand(8, 8))",
    "tv": "pnp.solvers.admm(pnp.operators.Identity((8, 8)), torch.rand(8, 8), pnp.priors.TV(), 0.1, max_iter=2)",
}


def output_of(program, **environment):
    source = "import torch, pnp.operators, pnp.priors, pnp.solvers\n" + dedent(program)
    run = subprocess.run(
        [sys.executable, "-c", source],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


@pytest.mark.parametrize("call", FIRST_CALLS)
def test_the_first_numba_loop_leaves_the_number_of_threads_alone(call):
    program = f"""
        {FIRST_CALLS[call]}
        import numba
        print(torch.get_num_threads(), numba.get_num_threads())
    """
    assert output_of(program, OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="2") == "1 1"
