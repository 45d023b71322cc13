"""A table's rows as flat records: averaged over the runs, and beside the published figures."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from lab.reproduce.measure import Row
from lab.reproduce.published import PUBLISHED, Figures
from lab.reproduce.tables import Experiment

Record = dict[str, Any]

AVERAGED = ("calls", "iterations", "seconds", "mse", "isnr", "objective", "misfit")


def averaged(table: str, runs: Sequence[Sequence[Experiment]]) -> list[Record]:
    """One record for each experiment and solver. Each run holds every experiment, with its noise."""
    records = []
    for draws in zip(*runs, strict=True):
        for rows in zip(*(draw.rows for draw in draws), strict=True):
            records.append(_record(table, draws, rows))
    return records


def _record(table: str, draws: Sequence[Experiment], rows: Sequence[Row]) -> Record:
    """`rows` holds one solver's row from each draw of one experiment."""
    experiment = draws[0].name
    solver = rows[0].solver
    record: Record = {"table": table, "experiment": experiment, "solver": solver}
    for name in AVERAGED:
        record[name] = _mean([getattr(row, name) for row in rows])
    record["fewest_calls"] = min(row.calls for row in rows)
    record["most_calls"] = max(row.calls for row in rows)
    record["calls_to_match"] = _mean(list(map(_calls_to_match, rows, draws)))
    record["finished"] = all(row.finished for row in rows)
    published = PUBLISHED.get((table, experiment, solver))
    for name in Figures._fields:
        record[f"published_{name}"] = getattr(published, name, None)
    return record


def _mean(values: list[Any]) -> float | None:
    if None in values:
        return None
    if len(values) == 1:
        return values[0]  # a count stays a whole number
    return fmean(values)


def _calls_to_match(row: Row, experiment: Experiment) -> float | None:
    """The calls after which the objective was first as low as that of the authors' solver.

    Not for SPGL1, whose iterates are infeasible and so can be as low as they like.
    """
    goals = [other.objective for other in experiment.rows if other.solver in ("salsa", "csalsa")]
    if not goals or goals[0] is None or row.solver not in ("nesta", "auto"):
        return None
    for point in row.curve:
        if point.objective <= goals[0]:
            return point.calls
    return None
