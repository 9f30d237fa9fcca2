"""The protocols of readers, example generators and reporters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.results.result import Result

if TYPE_CHECKING:
    from steadyprice.parsing.source import Source
    from steadyprice.results.runs import Run


class Reader(Protocol):
    """Reads one format of case file. It may also be `ScheduleReader` or `ScheduleConverter`."""

    def recognizes(self, source: Source) -> bool:
        """Return whether the content looks like this format, even if it has errors."""

    def read(self, source: Source) -> Case:
        """Return the case, or raise `InputError` naming the location and cause."""


@frozen(kw_only=True, eq=False)
class ExternalSchedule:
    """A schedule that was cleared elsewhere, as `settle_schedule` takes it. It may be partial.

    Arrays have the shape (periods,), in the case's own units of measure, before any scaling.
    The core infers missing commitments, completes the other missing series at least cost, and
    corrects rounding errors. A NaN is a missing value.

    Attributes:
        units: For each unit's name, any of its named series as in `Schedule.units`, such as
            `power` (net output in MW) and `on`. A unit without series is completed at least cost.
            A unit that is absent is an error, unless its data fix its output.
        flows: Any of the couplings' series as in `Schedule.flows`, such as MW on a link. The flows
            on lines follow from the injections, so they need not be given.
    """

    units: Mapping[str, Mapping[str, Floats]]
    flows: Mapping[str, Floats] = field(factory=dict)


@runtime_checkable
class ScheduleReader(Protocol):
    """A reader that also reads the schedule in a solution file of its tool."""

    def read_schedule(self, source: Source, case: Case) -> ExternalSchedule | None:
        """Return the schedule of the units of `case`, or None if `source` has another format.

        `source` is a file or a directory, and may be the one from which `case` was read.

        Raises:
            InputError: It has this format, but is invalid or holds no solution.
        """


@runtime_checkable
class ScheduleConverter(Protocol):
    """A reader that also takes the schedule from a solved Python object of its tool."""

    def convert_schedule(self, model: object, case: Case) -> ExternalSchedule | None:
        """Return the schedule of the units of `case`, or None if `model` has another type.

        Raises:
            InputError: `model` has the tool's type, but holds no solution.
        """


class Example(Protocol):
    """Generates a case, which users name as `example:NAME`."""

    def build(self) -> Case:
        """Return the case. The same options always give the same one."""


class Reporter(Protocol):
    """Writes a report on results."""

    def write(self, results: Sequence[Result], path: Path) -> None:
        """Write one report on the results, atomically."""


@runtime_checkable
class Contrasting(Protocol):
    """A reporter that also writes reports on a comparison of pipelines."""

    def write_runs(self, runs: Sequence[Run], path: Path) -> None:
        """Write one report on each pipeline's run on each case, atomically."""
