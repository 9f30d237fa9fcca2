"""The runs of a comparison of pipelines, and the table `compare.csv`."""

from collections.abc import Sequence
from typing import Literal

from attrs import frozen

from steadyprice.results.result import Result, Status
from steadyprice.runtime.spreadsheet import encode_csv

type RunStatus = Status | Literal["infeasible", "failed", "pending"]

_METRIC_COLUMNS = (
    *("bound", "iterations", "oracle_calls", "seconds", "oracle_seconds", "master_seconds"),
    *("stabilized_bound", "dual_ceiling", "oracle_error", "total_variation", "cost", "gap"),
)


@frozen(kw_only=True, eq=False)
class Run:
    """One pipeline on one case.

    Attributes:
        case: The case's name, which is unique in the comparison.
        pipeline: The pipeline's name.
        status: The result's status. Without a result it is `infeasible`, `failed`, or `pending` if
            the comparison was stopped first.
        result: The result, or None.
        message: The cause of a failure, and any warnings.
        resumed: Whether the result was loaded from an earlier comparison instead of computed.
    """

    case: str
    pipeline: str
    status: RunStatus
    result: Result | None = None
    message: str = ""
    resumed: bool = False

    @property
    def has_failed(self) -> bool:
        """Whether the run ended with an error, or one of its dual solves stalled."""
        if self.result is not None and "stalled" in collect_statuses(self.result):
            return True
        return self.status in ("failed", "infeasible", "aborted")


def collect_statuses(result: Result) -> set[str]:
    """Return the status of `result`, and those of its sweep rows, windows and ensemble members."""
    statuses: set[str] = {result.status}
    statuses.update(row.status for row in result.sweep)
    statuses.update(window.status for window in result.windows)
    statuses.update(member.status for member in result.members)
    return statuses


def serialize_runs(runs: Sequence[Run]) -> bytes:
    """Return the content of `compare.csv`."""
    header = ("case", "pipeline", "status", *_METRIC_COLUMNS, "message")
    rows = [
        (run.case, run.pipeline, run.status, *_collect_metrics(run.result), run.message)
        for run in runs
    ]
    return encode_csv([header, *rows])


def _collect_metrics(result: Result | None) -> Sequence[float | None]:
    if result is None:
        return [None] * len(_METRIC_COLUMNS)
    seconds = result.seconds
    schedule = result.schedule
    derived = {
        "seconds": seconds.total,
        "oracle_seconds": seconds.oracle,
        "master_seconds": seconds.master,
        "cost": schedule.objective if schedule is not None and schedule.feasible else None,
        "gap": None if schedule is None else schedule.gap,
    }
    return [derived[name] if name in derived else getattr(result, name) for name in _METRIC_COLUMNS]
