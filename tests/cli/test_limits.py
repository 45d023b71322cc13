"""Every absurd value of every flag gets a clear error and status 2, from the command line and from the page."""

import math
import os

import numpy as np
import pytest

from pnp.cli import main
from pnp.cli.commands import read_command
from pnp.errors import InputError
from pnp.jobs import TASKS, Method, Request, plan
from pnp.jobs.options import Kind
from pnp.jobs.table import method_options

HUGE = ("nan", "inf", "-inf", "1e300", "-1e300", "9" * 40)
ABSURD = (*HUGE, "1e-300")
VALUES = {
    Kind.COUNT: (*ABSURD, "0", "-1", "1.5"),
    Kind.NUMBER: HUGE,
    Kind.POSITIVE: (*ABSURD, "0", "-1"),
    Kind.NOT_NEGATIVE: (*ABSURD, "-1"),
    Kind.SPACING: [*(form.format(value) for form in ("{},1,1", "1,1,{}") for value in ABSURD), "300,0.1,0.1"],
    Kind.SLICES: ("9" * 40, f"::{'9' * 40}", "::0", "nan"),
    Kind.ANGLES: [*(form.format(value) for form in ("0:{}", "{}:0") for value in ABSURD), "0:180:inf"],
    Kind.KERNEL: [
        *(f"{name}:{value}" for name in ("gaussian", "disk", "box", "motion", "confocal") for value in ABSURD),
        *(f"motion:5,{value}" for value in HUGE),
    ],
}
FLAGS = [
    pytest.param(task.name, option, id=f"{task.name}{option.flag}")
    for task in TASKS.values()
    for option in (*task.options, *method_options(task))
    if option.kind is not Kind.SWITCH
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.random.default_rng(0).normal(100, 5, (24, 24)))


def status(words: list[str]) -> int:
    try:
        return main(words)
    except SystemExit as exit:
        return int(exit.code or 0)


@pytest.mark.parametrize(("task", "option"), FLAGS)
def test_absurd_values_are_refused_by_name(task, option):
    for value in (*VALUES.get(option.kind, ()), ""):
        if value == "0" and option.limits and option.limits[0] == 0:
            continue
        with pytest.raises(InputError, match=option.flag):
            read_command([task, "in.npy", "-o", "out.npy", f"{option.flag}={value}"])


@pytest.mark.parametrize(
    "line",
    [
        "ct in.npy -o out.npy --center nan",
        "ct in.npy -o out.npy --angles 0:1e300",
        "ct in.npy -o out.npy --angles 0:180:1e-300",
        "denoise in.npy -o out.npy --sigma 1e300",
        "denoise in.npy -o out.npy --device meta",
        "denoise in.npy -o out --format ../a.png",
        "separate in.npy -o out --strength 1e300",
        "demo -o out --device meta",
        "web --port 99999",
        f"web --max-upload {'9' * 40}",
        f"denoise in.npy -o {'a' * 300}.npy",
        f"denoise {'a' * 300}.npy -o out.npy",
        f"denoise in.npy -o out.npy --figure {'a' * 300}.png",
        f"separate in.npy -o {'a' * 300}",
    ],
    ids=lambda line: line[:50],
)
def test_the_status_is_2_and_nothing_is_written(capsys, line):
    assert status(line.split()) == 2
    assert capsys.readouterr().err.startswith("error: ")
    assert os.listdir() == ["in.npy"]


@pytest.mark.parametrize(
    ("options", "method"),
    [({"center": math.nan}, Method()), ({"size": 2.5}, Method()), ({}, Method(strength=1e300))],
)
def test_a_request_is_checked_as_a_command_is(options, method):
    with pytest.raises(InputError, match="must be"):
        plan(Request("ct", ["in.npy"], "out.npy", options, method))


def test_a_number_may_begin_with_a_minus_and_have_an_exponent():
    assert read_command(["ct", "in.npy", "-o", "out.npy", "--tilt", "-1e-2"]).options["tilt"] == -0.01
