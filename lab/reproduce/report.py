"""Rows as records, averaged over the runs, and those as Markdown and CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from lab.reproduce.measure import Row
from lab.reproduce.published import PUBLISHED, Figures
from lab.reproduce.tables import TABLES, Experiment

Record = dict[str, Any]
JSON_KEYS = ("table", "experiment", "solver", "calls", "iterations", "seconds", "mse", "isnr", "objective")
_FORMATS = {"calls": ".0f", "iterations": ".0f", "seconds": ".2f", "mse": ".4g", "isnr": ".2f"}
_HEADINGS = ["Experiment", "Solver", "Calls", "Iterations", "Seconds", "MSE", "ISNR (dB)", "Objective", "Misfit / ε"]
_LEGEND = (
    "Published figures are in brackets. † marks a run that ended at its cap on iterations. "
    "*To match* is the calls after which the objective was first seen as low as the last of `salsa` or `csalsa`."
)


def records(table: str, runs: Sequence[Sequence[Experiment]]) -> list[Record]:
    found = []
    for draws in zip(*runs, strict=True):
        for rows in zip(*(draw.rows for draw in draws), strict=True):
            key = table, draws[0].name, rows[0].solver
            record: Record = dict(zip(JSON_KEYS, key, strict=False))
            record |= {name: _mean([getattr(row, name) for row in rows]) for name in (*JSON_KEYS[3:], "misfit")}
            record["fewest_calls"], record["most_calls"] = min(r.calls for r in rows), max(r.calls for r in rows)
            record["calls_to_match"] = _mean(list(map(_calls_to_match, rows, draws)))
            record["finished"] = all(row.finished for row in rows)
            found.append(record | {f"published_{n}": getattr(PUBLISHED.get(key), n, None) for n in Figures._fields})
    return found


def _mean(values: list[Any]) -> float | None:
    return None if None in values else values[0] if len(values) == 1 else fmean(values)


def _calls_to_match(row: Row, experiment: Experiment) -> float | None:
    """Not for SPGL1, whose iterates are infeasible and so can be as low as they like."""
    goal = next((other.objective for other in experiment.rows if other.solver in ("salsa", "csalsa")), None)
    if goal is None or row.solver not in ("nesta", "auto"):
        return None
    return next((point.calls for point in row.curve if point.objective <= goal), None)


def markdown(found: Sequence[Record], notes: Iterable[str]) -> str:
    parts = [" ".join([*notes, _LEGEND])]
    for table in dict.fromkeys(record["table"] for record in found):
        own = [record for record in found if record["table"] == table]
        raced = any(record["calls_to_match"] for record in own)
        grid = [_HEADINGS + ["To match"] * raced, *(_cells(record, raced) for record in own)]
        parts += [f"### {TABLES[table].title} (`{table}`)", _aligned(grid)]
    return "\n\n".join(parts) + "\n"


def _cells(record: Record, raced: bool) -> list[str]:
    cells = [record["experiment"], record["solver"] + ("" if record["finished"] else " †")]
    for name, style in _FORMATS.items():
        text, published = format(record[name], style), record[f"published_{name}"]
        if name == "calls" and record["fewest_calls"] != record["most_calls"]:
            text += f" ({record['fewest_calls']}–{record['most_calls']})"
        cells.append(text if published is None else f"{text} [{published:g}]")
    others = [("objective", ".7g"), ("misfit", ".4f")] + [("calls_to_match", ".0f")] * raced
    return cells + ["" if record[name] is None else format(record[name], style) for name, style in others]


def _aligned(grid: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = [[cell.ljust(width) for cell, width in zip(line, widths, strict=True)] for line in grid]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def comma_separated(found: Sequence[Record]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(found[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(found)
    return text.getvalue()
