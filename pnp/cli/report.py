"""What is said of finished work: the summaries, the scores, `--json` and the exit status."""

import json
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from pnp.jobs import Done, Failed, Outcome, Report, Skipped
from pnp.jobs.outcome import Score
from pnp.jobs.summary import shown


def exit_status(*, bad_input: bool) -> int:
    """Of a failure."""
    if bad_input:
        return 2
    return 1


def summary(output: Path, sentence: str, seconds: float) -> str:
    return f"{output}: {sentence} ({seconds:.1f} s)."


def details(settings: dict[str, Any]) -> str:
    """For `--verbose`."""
    return "  " + ", ".join(f"{name} {shown(value, digits=5)}" for name, value in settings.items() if value != {})


def record(outcome: Outcome) -> dict[str, Any]:
    """The object that `--json` prints for one input. Its keys are a released contract."""
    names: dict[str, Any] = {"input": outcome.input, "output": str(outcome.output)}
    if isinstance(outcome, Skipped):
        return names | {"skipped": True} | _scores(outcome.score)
    if isinstance(outcome, Failed):
        return names | {"error": outcome.message, "status": exit_status(bad_input=outcome.bad_input)}
    figures = {
        "converged": outcome.converged,
        "iterations": outcome.iterations,
        "stop_reason": outcome.stop_reason,
        "doubts": outcome.doubts,
        "summary": outcome.summary,
        "unchanged": outcome.is_unchanged,
        "seconds": outcome.seconds,
        "settings": outcome.settings,
    }
    return names | figures | _scores(outcome.score)


def _scores(score: Score | None) -> dict[str, Any]:
    return {"psnr": score.psnr, "ssim": score.ssim} if score else {}


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


def print_text(text: str) -> None:
    """Also where the output's encoding lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="")


def conclude(report: Report, *, as_json: bool, quiet: bool) -> int:
    """Print what is left to say, and give the exit status."""
    if not report.outcomes:  # under torchrun, the first rank speaks for all
        return 0
    first = report.outcomes[0]
    failures = [outcome for outcome in report.outcomes if isinstance(outcome, Failed)]
    if as_json and report.is_batch:
        print_json([record(outcome) for outcome in report.outcomes])
    elif as_json and not failures:
        print_json(record(first))
    elif len(report.outcomes) > 1:
        _print_scores(report.outcomes)
    elif isinstance(first, Done) and first.score:
        print(_score_line(first.score))
    if report.is_batch and (failures or not quiet):
        print(_count_line(report.outcomes), file=sys.stderr)
    return max((exit_status(bad_input=failure.bad_input) for failure in failures), default=0)


def _print_scores(outcomes: list[Outcome]) -> None:
    scored = {outcome.input: outcome.score for outcome in outcomes if not isinstance(outcome, Failed) and outcome.score}
    for name, score in scored.items():
        print_text(f"{name}: {_score_line(score)}\n")
    if scored:
        ssims = [score.ssim for score in scored.values() if score.ssim is not None]
        mean = Score(fmean(score.psnr for score in scored.values()), fmean(ssims) if ssims else None)
        print(f"Mean of {len(scored)}: {_score_line(mean)}")


def _score_line(score: Score) -> str:
    line = f"PSNR {score.psnr:.2f} dB"
    if score.ssim is not None:
        line += f", SSIM {score.ssim:.4f}"
    return line


def _count_line(outcomes: list[Outcome]) -> str:
    done = [outcome for outcome in outcomes if isinstance(outcome, Done)]
    unchanged = sum(outcome.is_unchanged for outcome in done)
    doubted = sum(bool(outcome.doubts) for outcome in done)
    skipped = sum(isinstance(outcome, Skipped) for outcome in outcomes)
    failed = [outcome.input for outcome in outcomes if isinstance(outcome, Failed)]
    line = f"{len(done) - unchanged} done"
    if unchanged:
        line += f", {unchanged} left unchanged"
    if doubted:
        line += f" ({doubted} of these with a doubt)"
    line += f", {skipped} skipped as already there, {len(failed)} failed"
    if failed:
        line += ": " + ", ".join(failed)
    return line
