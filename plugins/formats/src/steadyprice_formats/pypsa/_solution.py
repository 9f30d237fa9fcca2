"""Reading the schedule of a solved network, which is the inverse of `write_back`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from steadyprice import InputError
from steadyprice.case import Case, Horizon, ThermalUnit, Unit
from steadyprice.protocols import ExternalSchedule
from steadyprice_formats._profiles import Floats
from steadyprice_formats._schedules import ROUNDING_TOL, UnitSeries, round_commitment
from steadyprice_formats.pypsa._components import CONVERTER, UNIT_KINDS, build_case_names
from steadyprice_formats.pypsa._importer import match_rows_to_snapshots
from steadyprice_formats.pypsa._results import SCHEDULE_SERIES, compute_power_scales

if TYPE_CHECKING:
    import pypsa

_POWER_KEYS = {**dict.fromkeys(UNIT_KINDS, "p"), "Link": "p0"}

SOLUTION_KEYS = frozenset(
    [
        *((kind, key) for kind, series in SCHEDULE_SERIES.items() for key in series),
        *_POWER_KEYS.items(),
        ("Generator", "status"),
        ("Link", "status"),
    ]
)
"""The component kind and the attribute of each output that `read_solution` uses."""


def read_solution(network: pypsa.Network, case: Case) -> ExternalSchedule:
    """Return the dispatch and the commitment of `network` as a schedule of `case`.

    Raises:
        InputError: `network` is not solved, has scenarios, or has other snapshots than `case`.
    """
    if network.has_scenarios:
        raise InputError("the network has scenarios; settle one, from network.get_scenario(name)")
    if not network.is_solved and all(
        network.components[kind].dynamic[key].empty for kind, key in _POWER_KEYS.items()
    ):
        raise InputError(
            "the PyPSA network is not solved: its generators have no series p. "
            "Call network.optimize() before you export or settle it"
        )
    return _SolutionReader(network, case).read_schedule()


class _SolutionReader:
    """Converts the outputs of a network's active components to the series of a case."""

    def __init__(self, network: pypsa.Network, case: Case) -> None:
        self._network = network
        self._case = case
        self._units = {unit.name: unit for unit in case.units}
        self._snapshot_indices = _match_periods(network, case.horizon)

    def read_schedule(self) -> ExternalSchedule:
        network = self._network
        names = build_case_names(network)
        thermal_names = {unit.name for unit in self._case.units if isinstance(unit, ThermalUnit)}
        scales = compute_power_scales(network, thermal_names, self._case.ignored)
        units: dict[str, UnitSeries] = {}
        for kind in UNIT_KINDS:
            for label in self._iterate_active_labels(kind):
                name = names[kind, label]
                scale = scales[label] if kind == "Generator" else 1.0
                units[name] = self._read_unit(kind, label, self._units.get(name), scale)
        flows = {}
        for label in self._iterate_active_labels("Link"):
            if converter := self._units.get(names[CONVERTER, label]):
                units[converter.name] = self._read_unit("Link", label, converter, 1.0)
            elif "network" not in self._case.ignored:
                flows[names["Link", label]] = self._read_power("Link", label)
        return ExternalSchedule(units=units, flows=flows)

    def _iterate_active_labels(self, kind: str) -> Iterator[str]:
        static = self._network.components[kind].static
        yield from static.index[static["active"]]

    def _read_unit(self, kind: str, label: str, unit: Unit | None, scale: float) -> UnitSeries:
        """Return the series of `unit`, whose power is `scale` times that of the component."""
        series = {
            name: values
            for key, name in SCHEDULE_SERIES.get(kind, {}).items()
            if (values := self._read_output(kind, label, key)) is not None
        }
        series["power"] = scale * self._read_power(kind, label)
        static = self._network.components[kind].static
        if not (isinstance(unit, ThermalUnit) and "committable" in static):
            return series
        if not static.at[label, "committable"]:
            return series
        horizon = self._case.horizon
        if (status := self._read_output(kind, label, "status")) is not None:
            series["on"] = round_commitment(status, f'{kind} "{label}": status', horizon)
        elif (series["power"] + ROUNDING_TOL >= horizon.spread(unit.min_output)).all():
            # PyPSA exports no status that is always 1. Below the minimum output it cannot be that,
            # so the table was removed, and the commitment is inferred.
            series["on"] = np.ones(horizon.periods)
        return series

    def _read_power(self, kind: str, label: str) -> Floats:
        """PyPSA exports no column that is always 0, so an absent one means that."""
        power = self._read_output(kind, label, _POWER_KEYS[kind])
        return np.zeros(self._case.horizon.periods) if power is None else power

    def _read_output(self, kind: str, label: str, key: str) -> Floats | None:
        """Return an output by period of the case, or None if the component has no such column."""
        table = self._network.components[kind].dynamic[key]
        if label not in table:
            return None
        try:
            values: Floats = table[label].reindex(self._network.snapshots).to_numpy(float)
        except (TypeError, ValueError) as error:
            raise InputError(f'{kind} "{label}": {key} is not a numeric series: {error}') from error
        return values[self._snapshot_indices]


def _match_periods(network: pypsa.Network, horizon: Horizon) -> list[int]:
    """Return the index of each period's snapshot. Periods without labels match by position."""
    labels = list(map(str, network.snapshots))
    if len(labels) != horizon.periods:
        raise InputError(
            f"the network has {len(labels)} snapshots, and the case has {horizon.periods} periods"
        )
    if not horizon.labels:
        return list(range(horizon.periods))
    indices = match_rows_to_snapshots(labels, [["snapshot"], *([text] for text in horizon.labels)])
    if indices is None:
        raise InputError(
            f'the snapshots run from "{labels[0]}" to "{labels[-1]}", and differ from the periods '
            f'of the case, which run from "{horizon.labels[0]}" to "{horizon.labels[-1]}"'
        )
    return indices
