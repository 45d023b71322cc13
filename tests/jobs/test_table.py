"""The table that the fronts read, and the line between them and the jobs."""

import ast
import inspect
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pnp.solvers
from pnp import jobs
from pnp.cli import main
from pnp.jobs.options import Kind, Option, Task
from pnp.jobs.table import SOLVERS, TASKS
from pnp.solvers import Result
from pnp.tasks.image.task import ImageTask
from tests.support import GENERAL_SOLVERS


def test_the_table_lists_the_librarys_solvers():
    assert sorted(SOLVERS) == sorted(GENERAL_SOLVERS)
    offered = {name for task in TASKS.values() for name in task.extra_solvers}
    assert offered - {"fbp"} == pnp.solvers.SOLVERS.keys() - SOLVERS


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_every_entry_leads_to_its_task_and_opener(task):
    assert task.function() is getattr(pnp, task.name)
    assert list(inspect.signature(task.opener()).parameters) == ["job"]


def test_a_new_task_is_one_module_and_one_entry(tmp_path, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Brighten(ImageTask):
        gain: float

        def estimate(self, x, given, metadata):
            return SimpleNamespace(is_blank=True, noise=None)

        def restore(self, x, given, estimates):
            return Result.direct(self.gain * x)

    entry = Task("brighten", "multiply", options=(Option("gain", Kind.POSITIVE, default=2.0),))
    monkeypatch.setitem(pnp.tasks._MODULES, "brighten", "brighten")
    monkeypatch.setitem(sys.modules, "pnp.tasks.brighten", SimpleNamespace(Brighten=Brighten))
    monkeypatch.setitem(TASKS, "brighten", entry)
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.ones((2, 5, 6)))
    jobs.run(jobs.Request("brighten", ["in.npy"], "default.npy"))
    assert main(["brighten", "in.npy", "--gain", "3", "-o", "given.npy"]) == 0
    assert (np.load("default.npy") == 2).all() and (np.load("given.npy") == 3).all()


def test_jobs_neither_parse_arguments_nor_print():
    paths = list(Path(jobs.__file__).parent.glob("*.py"))
    assert paths
    for path in paths:
        words = set()
        for node in ast.walk(ast.parse(path.read_text())):
            words.update(getattr(node, field, None) for field in ("id", "attr", "name", "module"))
        assert not words & {"argparse", "print", "stdout", "stderr", "tqdm", "logging", "exit"}, path.name
