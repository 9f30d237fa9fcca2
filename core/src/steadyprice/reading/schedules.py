"""Loading the schedule to settle from a result, a table, a mapping or another tool's solution."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from steadyprice.case import Case
from steadyprice.errors import InputError, PluginError, SteadypriceError
from steadyprice.parsing.sheets import is_workbook
from steadyprice.parsing.source import Source
from steadyprice.pipeline.parts import label_part
from steadyprice.pipeline.registry import get_registry
from steadyprice.protocols import ExternalSchedule, ScheduleConverter, ScheduleReader
from steadyprice.reading.detection import check_path_exists
from steadyprice.reading.tables.schedules import ScheduleTableReader
from steadyprice.results.files import read_result
from steadyprice.results.result import Result
from steadyprice.results.schedule import Schedule
from steadyprice.runtime.output_kinds import RESULT_FILE
from steadyprice.runtime.progress import track_phase

logger = logging.getLogger(__name__)


class StoredSchedule(ExternalSchedule):
    """The schedule of a result, which has all series and full precision."""


@track_phase("Reading the schedule")
def load_schedule(origin: object, case: Case) -> tuple[ExternalSchedule, str]:
    """Return the schedule in `origin`, as `settle_schedule` takes it, and a name for `origin`.

    Raises:
        InputError: `origin` holds no schedule, or is invalid.
    """
    if not isinstance(origin, str | os.PathLike):
        return _convert_object(origin, case), f"a Python {type(origin).__name__}"
    check_path_exists(origin)
    try:
        schedule = _read_path(Source(origin), case)
    except InputError as error:
        raise InputError(f"{origin}: {error}", error.record, error.field) from error
    return schedule, os.fsencode(Path(origin).absolute().name).decode(errors="replace")


def _read_path(source: Source, case: Case) -> ExternalSchedule:
    if (source.path / RESULT_FILE).is_file() or "prices" in (source.json or ()):
        return _convert_object(read_result(source.path), case)
    for reader in _iterate_readers():
        if isinstance(reader, ScheduleReader) and (
            schedule := _call_reader(reader, reader.read_schedule, source, case)
        ):
            return schedule
    is_binary = source.content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"PK\x03"))
    if (
        source.path.is_dir()
        or source.json is not None
        or (is_binary and not is_workbook(source.content))
    ):
        raise InputError(
            "no reader finds a schedule here; expected a result, a CSV table or workbook of unit "
            "outputs, or a solution file in a format of steadyprice-formats"
        )
    return ScheduleTableReader(case, source).read_file()


def _convert_object(model: Any, case: Case) -> ExternalSchedule:
    match model:
        case ExternalSchedule():
            return model
        case Result(schedule=None):
            raise InputError("the result has no schedule. Solve with --recovery or --rule")
        case Result(scenarios=scenarios) if scenarios:
            raise InputError(
                "the result is of solve-stochastic, and its schedule is an expectation over "
                "scenarios. To settle one scenario, pass result.select_scenario(name) in Python"
            )
        case Result(horizon=horizon) if horizon.periods != case.horizon.periods:
            raise InputError(
                f"the result has {horizon.periods} periods, and the case has {case.horizon.periods}"
            )
        case Result(horizon=horizon) if not math.isclose(horizon.hours, case.horizon.hours):
            has_other_reader = model.reader not in (None, case.reader)
            hint = f". The result is for --reader {model.reader}" if has_other_reader else ""
            raise InputError(
                f"the result has periods of {horizon.hours:g} h, and the case has periods of "
                f"{case.horizon.hours:g} h{hint}"
            )
        case Result():
            return _convert_object(model.schedule, case)
        case Schedule():
            return StoredSchedule(units=model.units, flows=model.flows)
    for reader in _iterate_readers():
        if isinstance(reader, ScheduleConverter) and (
            schedule := _call_reader(reader, reader.convert_schedule, model, case)
        ):
            return schedule
    if isinstance(model, Mapping):
        return ExternalSchedule(
            units={
                str(name): series if isinstance(series, Mapping) else {"power": series}
                for name, series in model.items()
            }
        )
    if hasattr(model, "to_csv") and hasattr(model, "index"):
        text = model.to_csv(float_format="%.17e")
        return ScheduleTableReader(case, Source("")).read_text(text, "the DataFrame")
    raise InputError(
        f"schedule is a {type(model).__name__}; expected a path, a Result, a mapping from unit "
        "names to outputs, a DataFrame, or the solved model of a tool that has a reader"
    )


def _iterate_readers() -> Iterator[object]:
    for entry in get_registry().list_by_priority("reader"):
        try:
            yield entry.load_class()()
        except Exception as error:
            logger.info("Skipping the %s, which failed to load: %s", entry, error)


def _call_reader[Origin](
    reader: object,
    method: Callable[[Origin, Case], ExternalSchedule | None],
    origin: Origin,
    case: Case,
) -> ExternalSchedule | None:
    label = label_part("reader", reader)
    try:
        schedule = method(origin, case)
    except SteadypriceError, Warning:
        raise
    except Exception as error:
        raise PluginError(f"the {label} failed on the schedule: {error!r}") from error
    if not isinstance(schedule, ExternalSchedule | None):
        raise PluginError(f"the {label} returned {schedule!r:.40}; expected an ExternalSchedule")
    return schedule
