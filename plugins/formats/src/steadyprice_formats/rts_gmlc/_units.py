"""The rows of `gen.csv`. A thermal unit is the generator that Egret's parser makes of its row."""

from collections.abc import Sequence
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve

from steadyprice.case import RenewableUnit, StorageUnit, ThermalUnit
from steadyprice.reading import Node, Source
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats._tables import Record
from steadyprice_formats.egret._units import UnitContext, read_thermal_unit
from steadyprice_formats.rts_gmlc._series import TimeSeries
from steadyprice_formats.rts_gmlc._tables import find_file, load_table, read_optional_records

_RENEWABLE_TYPES = ("WIND", "PV", "RTPV", "HYDRO", "ROR")
_CSP_SIMPLIFICATION = "it is a store that the sun fills, without its minimum output and its starts"
_NO_RESERVOIR = "left out, as in Egret, because storage.csv gives it no capacity"
_NO_INITIAL_STATUS = "not in initial_status.csv, so it is initially on at PMin MW"

type Generator = ThermalUnit | RenewableUnit | StorageUnit


class GeneratorReader:
    """Converts the rows to units, with the data of `storage.csv` and `initial_status.csv`.

    Attributes:
        egret_records: Each thermal unit read so far, as a generator of Egret's ModelData.
    """

    def __init__(
        self,
        directory: Path,
        records: Sequence[Record],
        series: TimeSeries,
        source: Source,
        diagnostics: Diagnostics,
    ) -> None:
        self.egret_records: list[Node] = []
        self._series = series
        self._source = source
        self._diagnostics = diagnostics
        self._reservoirs = {
            record.text("GEN UID"): record
            for record in read_optional_records(directory, "storage.csv", "GEN UID")
            if "position" not in record or record.text("position").casefold() == "head"
        }
        self._initial_rows: list[Record] = []
        if records and find_file(directory, "initial_status.csv"):
            names = (record.text("GEN UID") for record in records)
            self._initial_rows = load_table(directory, "initial_status.csv", *names).records

    def read_unit(self, record: Record, bus: str | None, area: str) -> Generator | None:
        """Return the unit, or None if it has no active power, like a synchronous condenser."""
        name = record.text("GEN UID")
        unit_type = record.text("Unit Type").upper()
        is_storage = "Fuel" in record and record.text("Fuel").casefold() == "storage"
        if is_storage or unit_type in ("STORAGE", "CSP"):
            return self._read_storage(record, bus, is_solar=unit_type == "CSP")
        is_renewable = unit_type in _RENEWABLE_TYPES
        spread = self._series.horizon.spread
        min_output = self._series.consume_series("Generator", name, "PMin MW")
        if min_output is None:
            min_output = spread(record.read_number("PMin MW", 0.0))
        max_output = self._series.consume_series(
            "Generator", name, "PMax MW", expected=is_renewable
        )
        if max_output is None:
            max_output = spread(record.read_number("PMax MW"))
        if is_renewable:
            return RenewableUnit(
                name=name,
                bus=bus,
                min_output=to_profile(min_output),
                max_output=to_profile(max_output),
                cost=record.read_number("VOM", 0.0),
            )
        if not max_output.any():
            return None
        members = _build_egret_generator(record, min_output, max_output)
        members |= self._read_initial_state(record)
        members["area"] = area
        egret_record = Node(members, self._source.refuse, "unit", name)
        self.egret_records.append(egret_record)
        context = UnitContext(self._series.horizon, self._diagnostics)
        return evolve(read_thermal_unit(egret_record, bus, context), reserve=None)

    def _read_initial_state(self, record: Record) -> dict[str, float]:
        """Return Egret's keys for the state before the first period."""
        name = record.text("GEN UID")
        rows = self._initial_rows
        status = record.read_number("Min Up Time Hr") + 1
        output = record.read_number("PMin MW", 0.0)
        if rows and name not in rows[0].table:
            self._diagnostics.add_warning(_NO_INITIAL_STATUS, f'unit "{name}"')
        elif rows:
            status = rows[0].read_number(name)
            if status > 0 and len(rows) > 1:
                output = rows[1].read_number(name)
        return {"initial_status": status, "initial_p_output": output}

    def _read_storage(
        self, record: Record, bus: str | None, *, is_solar: bool
    ) -> StorageUnit | None:
        name = record.text("GEN UID")
        reservoir = self._reservoirs.get(name)
        if reservoir is None:
            self._diagnostics.add_repair(_NO_RESERVOIR, f'unit "{name}"')
            return None
        inflow = self._series.consume_series(
            "Generator", reservoir.text("Storage"), "Natural_Inflow", name
        )
        initial_level = 1000 * reservoir.read_number("Initial Volume GWh", 0.0)
        if is_solar:
            self._source.simplify(_CSP_SIMPLIFICATION, f'unit "{name}"', warn=False)
        round_trip = (
            100.0 if is_solar else record.read_number("Storage Roundtrip Efficiency", 100.0)
        )
        return StorageUnit(
            name=name,
            bus=bus,
            max_level=1000 * reservoir.read_number("Max Volume GWh"),
            initial_level=initial_level,
            end_min_level=initial_level,
            max_charge=record.read_number("Pump Load MW", 0.0),
            max_discharge=record.read_number("PMax MW"),
            charge_efficiency=round_trip / 100,
            inflow=0.0 if inflow is None else to_profile(inflow),
            discharge_cost=record.read_number("VOM", 0.0),
        )


def encode_series(values: Floats) -> float | dict[str, Any]:
    """Return values by period as ModelData holds them: a number, or a time series."""
    if np.ptp(values):
        return {"data_type": "time_series", "values": values.tolist()}
    return float(values[0])


def _build_egret_generator(
    record: Record, min_output: Floats, max_output: Floats
) -> dict[str, Any]:
    """Return a thermal unit's keys. Its start-up and regulation limits are those of its row."""
    ramp_per_minute = record.read_number("Ramp Rate MW/Min")
    nominal_min = np.maximum(min_output, record.read_number("PMin MW", 0.0))
    nominal_max = np.minimum(max_output, record.read_number("PMax MW"))
    regulation_min = np.minimum(nominal_min, nominal_max)
    return {
        "p_min": encode_series(min_output),
        "p_max": encode_series(max_output),
        "p_cost": _build_cost_curve(record),
        "startup_cost": _build_startup_costs(record),
        "shutdown_cost": record.read_number("Non Fuel Shutdown Cost $", 0.0),
        "ramp_up_60min": 60 * ramp_per_minute,
        "ramp_down_60min": 60 * ramp_per_minute,
        "startup_capacity": encode_series(nominal_min),
        "shutdown_capacity": encode_series(nominal_min),
        "min_up_time": record.read_number("Min Up Time Hr"),
        "min_down_time": record.read_number("Min Down Time Hr"),
        "agc_capable": True,
        "ramp_agc": ramp_per_minute,
        "p_min_agc": encode_series(regulation_min),
        "p_max_agc": encode_series(nominal_max),
    }


def _build_cost_curve(record: Record) -> dict[str, Any] | None:
    """Return Egret's `p_cost`, from heat rates in BTU/kWh, or None if the row has no curve.

    Breakpoints are rounded to 0.1 MW and fuel to 0.01 MMBtu/h, as in Egret's parser.
    """
    record.table.get_column_index(
        "Output_pct_0"
    )  # The cell may be blank, but the column must exist.
    fuel_by_output: dict[float, float] = {}
    previous_output = 0.0
    fuel = 0.0
    for index in takewhile(lambda index: f"Output_pct_{index}" in record, count()):
        column = f"Output_pct_{index}"
        output = round(record.read_number(column) * record.read_number("PMax MW"), 1)
        if output < previous_output:
            record.fail(column, f"gives {output:g} MW; expected at least {previous_output:g} MW")
        heat_rate = record.read_number(f"HR_incr_{index}" if index else "HR_avg_0")
        fuel += (output - previous_output) * heat_rate / 1000
        fuel_by_output[output] = round(fuel, 2)
        previous_output = output
    if not fuel_by_output:
        return None
    if len(fuel_by_output) > 2:
        fuel_by_output.pop(0.0, None)  # Egret drops the origin, and extends the next segment.
    fuel_price = record.read_number("Fuel Price $/MMBTU")
    variable_cost = record.read_number("VOM", 0.0)
    points = [[mw, fuel_price * mmbtu + variable_cost * mw] for mw, mmbtu in fuel_by_output.items()]
    return {"data_type": "cost_curve", "values": points}


def _build_startup_costs(record: Record) -> list[list[float]]:
    """Return Egret's `startup_cost`. Of two categories with the same lag, the colder holds."""
    fixed_cost = record.read_number("Non Fuel Start Cost $", 0.0)
    min_down = record.read_number("Min Down Time Hr")
    cost_by_lag = {}
    for state in ("Hot", "Warm", "Cold"):
        time_column = f"Start Time {state} Hr"
        heat_column = f"Start Heat {state} MBTU"
        if time_column in record and heat_column in record:
            lag = max(record.read_number(time_column), min_down)
            fuel_cost = record.read_number("Fuel Price $/MMBTU") * record.read_number(heat_column)
            cost_by_lag[lag] = fixed_cost + fuel_cost
    categories = [[lag, cost] for lag, cost in cost_by_lag.items()] or [[min_down, fixed_cost]]
    categories[0][0] = min_down
    return categories
