"""What comes back from a request."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pnp.errors import InputError


@dataclass(frozen=True)
class Score:
    psnr: float  # dB
    ssim: float | None  # None for an image smaller than SSIM's window


@dataclass
class Done:
    input: str
    output: Path
    seconds: float
    converged: bool  # every slice did
    iterations: int  # the most that a slice took
    settings: dict[str, Any]  # of the middle slice
    stop_reason: str  # of the first slice that did not converge, or else of the middle one
    doubts: list[str]  # of all slices, each once; they are among the warnings too
    score: Score | None = None  # if there was a reference
    warnings: list[str] = field(default_factory=list)
    kernel: Any = None  # an array: the one with which the middle slice was deblurred, if all its channels share it
    summary: str = ""  # what was found and done, as a sentence without its full stop
    is_unchanged: bool = False  # the result holds the input's values


@dataclass
class Skipped:
    """In a batch, an output that an earlier run made from the same input, with the same settings."""

    input: str
    output: Path
    score: Score | None = None  # of the file as it was saved, if there was a reference


@dataclass
class Failed:
    input: str
    output: Path
    message: str
    bad_input: bool  # and not a run that went wrong

    @classmethod
    def of(cls, error: Exception, input: str, output: Path) -> "Failed":
        return cls(input, output, naming(input, describe(error)), isinstance(error, InputError))


Outcome = Done | Skipped | Failed


@dataclass
class Report:
    # One for each input. Under torchrun the first rank has them all, and the others have none.
    outcomes: list[Outcome]
    is_batch: bool  # the output is a folder


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory; crop the data, or lower --tile."
    return str(error)


def naming(input: str, sentence: str) -> str:
    """`sentence`, led by the input that it is about unless it already names that file."""
    file = input.rsplit(":", 1)[0]
    if file in sentence:
        return sentence
    return f"{input}: {sentence}"
