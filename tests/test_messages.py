"""Each front names a remedy in its own terms, and a command sums up in one sentence."""

import ast
import json
import re
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import pnp
from pnp import remedies
from pnp.cli import main
from pnp.jobs import TASKS
from pnp.jobs.options import Kind
from pnp.jobs.table import method_options
from tests.mri_support import body, direct_sum
from tests.support import sample

OPTIONS = [option for task in TASKS.values() for option in (*task.options, *method_options(task))]
PACKAGE = Path(pnp.__file__).parent


def sentences(*folders):
    """The strings in the code, without the docstrings."""
    for path in (path for folder in folders for path in (PACKAGE / folder).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        yield from (text for text in texts if isinstance(text, str) and " " in text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Compare with --solver fbp.", "Compare with solver='fbp'."),
        ("Give --direction 1, or --as-is.", "Give direction=1, or as_is=True."),
        ("Raise --bin-size if you can.", "Raise `bin_size` if you can."),
        ("a--b.png is empty.", "a--b.png is empty."),
    ],
)
def test_python_is_told_keywords(text, expected):
    assert remedies.for_python(text) == expected


def test_every_value_that_a_message_gives_a_flag_is_known_as_one():
    choices = {(option.flag[2:], str(choice)) for option in OPTIONS for choice in option.choices or ()}
    texts = sentences("tasks", "automatic", "solvers", "noise")
    named = {pair for text in texts for pair in re.findall(r"--([a-z-]+) ([a-z]+)", text)} & choices
    assert ("solver", "fbp") in named
    assert [(flag, word) for flag, word in named if word not in remedies.WORDS.get(flag, ())] == []


def test_every_switch_that_a_task_names_is_known_as_one():
    switches = {option.flag for option in OPTIONS if option.kind is Kind.SWITCH}
    named = {flag[2:] for text in sentences("tasks") for flag in re.findall(r"--[a-z-]+", text) if flag in switches}
    assert "as-is" in named and named <= set(remedies.SWITCHES)


def test_no_task_names_a_keyword_where_the_shell_has_a_flag():
    keywords = {name for task in TASKS for name in signature(getattr(pnp, task)).parameters}
    pattern = re.compile(rf"\b({'|'.join(keywords & {option.name for option in OPTIONS})})=")
    assert [text for text in sentences("tasks", "automatic", "jobs") if pattern.search(text)] == []


def test_one_error_in_the_shell_and_in_python(tmp_path, capsys):
    angles = np.arange(32) * np.pi / 32
    spokes = np.stack([np.outer(wave(angles), np.arange(-16, 16)) for wave in (np.cos, np.sin)], -1)
    kspace = direct_sum(body(32), spokes)
    np.save(tmp_path / "in.npy", kspace)
    assert main(["mri", str(tmp_path / "in.npy"), "-o", str(tmp_path / "out.npy")]) == 2
    assert "give --as-is." in capsys.readouterr().err
    with pytest.raises(pnp.InputError, match="give as_is=True"):
        pnp.mri(kspace)


def test_the_summary_is_a_sentence_and_the_settings_wait_for_verbose(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    contrasty = 600 * sample("camera", 64) - 150  # so that black and white clip
    Image.fromarray(np.random.default_rng(0).normal(contrasty, 10).clip(0, 255).astype(np.uint8)).save("a.png")
    command = ["denoise", "a.png", "--sigma", "10", "-o", "b.png", "--overwrite"]
    assert main(command) == 0
    assert re.fullmatch(r"b\.png: Removed fine, even grain of about 10 \([\d.]+ s\)\.\n", capsys.readouterr().err)
    assert main([*command, "--verbose", "--json"]) == 0
    said = capsys.readouterr()
    assert "solver direct" in said.err
    assert (json.loads(said.out)["summary"], json.loads(said.out)["unchanged"]) == (
        "Removed fine, even grain of about 10",
        False,
    )
