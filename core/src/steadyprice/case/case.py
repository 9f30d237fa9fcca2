"""The `Case` class, and the validation that spans several of its records."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeIs

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import Advice, Balance, is_energy
from steadyprice.case.big_m import BigM, has_infinite_limit
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import Place, format_names
from steadyprice.case.horizon import Horizon, Profile, convert_to_strings
from steadyprice.case.network.model import Network
from steadyprice.case.network.ptdf import PtdfModel
from steadyprice.case.units.base import Unit
from steadyprice.case.units.draws import DrawingUnit
from steadyprice.errors import CaseWarning, InputError, format_suggestion
from steadyprice.runtime.limits import MAX_OUTAGE_FACTORS, MAX_UNIT_PERIODS, MAX_UNITS

if TYPE_CHECKING:
    from steadyprice.case.two_stage import TwoStageCase


# Type checkers take the constructor's parameter types from these converters.
def _convert_balances(balances: Iterable[Balance]) -> tuple[Balance, ...]:
    return tuple(balances)


def _convert_units(units: Iterable[Unit]) -> tuple[Unit, ...]:
    return tuple(units)


def _convert_couplings(couplings: Iterable[Coupling]) -> tuple[Coupling, ...]:
    return tuple(couplings)


@frozen(kw_only=True, repr=False)
class Case:
    """A unit-commitment problem: a horizon, balances, units and couplings.

    The constructor validates the data and raises `InputError`. It replaces each infinite capacity
    or other limit by a finite big-M value.

    Attributes:
        name: A title for reports.
        horizon: The periods.
        balances: One for each price series.
        units: The units, of any kinds.
        network: The lines and links between the buses, if there are several buses.
        couplings: The other constraints that link series, such as budgets and nested reserves.
        ignored: The features of the source file that the user chose to drop.
        simplifications: Each deviation from the model of the source file. Bounds and gaps refer
            to the simplified case. Ignored by `==`.
        currency: The currency symbol or code, if known. It is only a label, and ignored by `==`.
        scenario_name: What `solve_stochastic` calls this case, instead of `name`. Ignored by `==`.
        scenario_weight: Its probability there, relative to the weights of the other scenarios.
            Ignored by `==`.
        reader: The reader that produced the case, as `--reader` takes it, such as
            `"sptpy:points=3,relax=true"`. It and the following fields are not stored in case files
            and are ignored by `==`.
        contingencies: The N−1 contingencies that the user added to `network` when reading, as
            `--contingencies` takes them.
        advice: Remediation hints for the error message of an infeasible balance.
        earlier_prices: In a rolling window, the prices of the earlier periods by series name, from
            which stabilizers continue.
    """

    name: str = ""
    horizon: Horizon
    balances: tuple[Balance, ...] = field(converter=_convert_balances)
    units: tuple[Unit, ...] = field(converter=_convert_units)
    network: Network | None = None
    couplings: tuple[Coupling, ...] = field(default=(), converter=_convert_couplings)
    ignored: tuple[str, ...] = field(default=(), converter=convert_to_strings)
    simplifications: tuple[str, ...] = field(default=(), converter=convert_to_strings, eq=False)
    currency: str = field(default="", eq=False)
    scenario_name: str = field(default="", eq=False)
    scenario_weight: float | None = field(default=None, eq=False)
    reader: str | None = field(default=None, eq=False, metadata={"stored": False})
    contingencies: tuple[str, ...] = field(default=(), eq=False, metadata={"stored": False})
    advice: Advice = field(default=Advice(), eq=False, repr=False, metadata={"stored": False})
    earlier_prices: Mapping[str, Floats] = field(
        factory=dict, eq=False, repr=False, metadata={"stored": False}
    )

    def __attrs_post_init__(self) -> None:
        self._check_size()
        _check_names("balance", (balance.name for balance in self.balances))
        _check_names("unit", (unit.name for unit in self.units))
        _check_names("coupling", (coupling.name for coupling in self.couplings))
        self._check_prefixes()
        self._add_coupling_balances()
        if not any(balance.is_energy for balance in self.balances):
            raise InputError('the case has no energy balance, named "energy" or "energy:<bus>"')
        self._replace_infinite_limits()
        for balance in self.balances:
            balance.validate(Place("balance", balance.name, self.horizon))
        self._validate_units()
        for coupling in self.all_couplings:
            coupling.validate(self.horizon, self.series)
        self._check_reserves()

    @property
    def all_couplings(self) -> tuple[Coupling, ...]:
        """The network, if there is one, followed by the other couplings."""
        return self.couplings if self.network is None else (self.network, *self.couplings)

    @cached_property
    def grid(self) -> PtdfModel | None:
        """The PTDF model of the lazily generated flow limits, or None if there are no lines."""
        models = (coupling.grid(self) for coupling in self.all_couplings)
        ptdf_models = [model for model in models if model is not None]
        if len(ptdf_models) > 1:
            raise InputError("the case has two networks; put all lines into one")
        return ptdf_models[0] if ptdf_models else None

    @cached_property
    def series(self) -> tuple[str, ...]:
        """The names of the price series, in the row order of every price array."""
        return tuple(balance.name for balance in self.balances)

    @cached_property
    def demand(self) -> Floats:
        """The demand in MW, as a read-only array of shape (series, periods)."""
        demand = np.array([self.horizon.spread(balance.demand) for balance in self.balances])
        demand.flags.writeable = False
        return demand

    @cached_property
    def measures(self) -> Floats:
        """The largest typical draw per MWh of each series, or 1 if none, of shape (series, 1)."""
        max_rates = np.zeros((len(self.series), 1))
        for unit in (unit for unit in self.units if isinstance(unit, DrawingUnit)):
            for draw in (draw for draw in unit.draws if not is_energy(draw.series)):
                row = self._series_rows[draw.series]
                max_rates[row, 0] = max(max_rates[row, 0], unit.typical_rate(draw))
        return np.where(max_rates > 0, max_rates, 1.0)

    def rows_of(self, ports: Iterable[str]) -> list[int]:
        """Return the row index of each named series, or -1 for a reserve that the case lacks."""
        return [self._series_rows.get(port, -1) for port in ports]

    def unit(self, name: str) -> Unit:
        """Return the unit with this name, or raise `InputError`."""
        for unit in self.units:
            if unit.name == name:
                return unit
        hint = format_suggestion(str(name), [unit.name for unit in self.units])
        raise InputError(f'the case has no unit "{name}". {hint}')

    def scale_demand(self, factor: Profile, series: str | None = None) -> Case:
        """Return a copy with the demand multiplied by a factor.

        Args:
            factor: One nonnegative number, or one for each period.
            series: The name of the balance to scale. By default, all energy balances.
        """
        from steadyprice.case.modifications import scale_demand

        return scale_demand(self, factor, series)

    def change_unit(self, name: str, /, **fields: Any) -> Case:
        """Return a copy in which some fields of the named unit have new values."""
        from steadyprice.case.modifications import change_unit

        return change_unit(self, name, fields)

    def take_out(self, name: str, periods: Iterable[object] | int | str | None = None) -> Case:
        """Return a copy with a unit on outage, supplying neither power nor reserve.

        Args:
            name: The name of the unit.
            periods: One-based period numbers, period labels, or dates, each of which selects all
                periods of that day. By default, all periods.
        """
        from steadyprice.case.modifications import apply_outage

        return apply_outage(self, name, periods)

    def frames(self) -> dict[str, Any]:
        """Return the demand, units, profiles, balances and network as DataFrames, by table name."""
        from steadyprice.case.display import build_frames

        return build_frames(self)

    def __repr__(self) -> str:
        from steadyprice.case.display import summarize_case

        return summarize_case(self).to_text()

    def _repr_html_(self) -> str:
        from steadyprice.case.display import summarize_case

        return summarize_case(self).to_html()

    def way_out(self, balance: Balance, sign: int) -> str:
        """Return the remediation hint for an infeasible shortage (`sign` 1) or surplus (-1)."""
        if "mismatch" in self.ignored:
            advice = "leave out --ignore mismatch"
        elif balance.is_reserve:
            advice = self.advice.reserve
        else:
            advice = self.advice.shortage if sign > 0 else self.advice.surplus
        return f"To price the case anyway, {advice}."

    @cached_property
    def _series_rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.series)}

    def _add_coupling_balances(self) -> None:
        balances = {balance.name: balance for balance in self.balances}
        for coupling in self.couplings:
            for required in coupling.balances():
                actual = balances.setdefault(required.name, required)
                if actual.series.kind != required.series.kind:
                    setting = f'the kind "{required.series.kind}"'
                elif actual.is_at_least and not required.is_at_least:
                    setting = "at_least false"
                else:
                    continue
                problem = f"is also that of a balance, which must then have {setting}"
                coupling.place(self.horizon).fail("name", problem)
        self._set_fields(balances=tuple(balances.values()))

    def _replace_infinite_limits(self) -> None:
        network = self.network or Network()
        components = [*self.units, *network.lines, *network.links]
        tiers = [
            tier
            for balance in self.balances
            for tier in (*balance.mismatch.shortage_tiers, *balance.mismatch.surplus_tiers)
        ]
        if not any(map(has_infinite_limit, (*components, *tiers, *network.interfaces))):
            return
        big_m = BigM.from_case(self, components)
        self._set_fields(
            units=tuple(map(big_m.bound_record, self.units)),
            balances=tuple(map(big_m.bound_balance, self.balances)),
            network=None if self.network is None else big_m.bound_network(network),
        )
        if big_m.is_used:
            self._add_simplification(f"a capacity with no limit counts as {big_m.format_mw()} MW")

    def _validate_units(self) -> None:
        contexts = [Place("unit", unit.name, self.horizon) for unit in self.units]
        balances = {balance.name: balance for balance in self.balances}
        for unit, context in zip(self.units, contexts, strict=True):
            unit.validate(context)
            if isinstance(unit, DrawingUnit):
                unit.check_draws(context, balances)
            self._check_ports(unit, context)
        _issue_warnings([context for context in contexts if context.doubts])
        self._report_simplifications([context for context in contexts if context.simplified])

    def _report_simplifications(self, contexts: list[Place]) -> None:
        """Record each kind of simplification once, with the total cost error of its units."""
        for description in dict.fromkeys(key for context in contexts for key in context.simplified):
            errors = {
                context.name: context.simplified[description]
                for context in contexts
                if description in context.simplified
            }
            others = f" and {len(errors) - 1:,} more" if len(errors) > 1 else ""
            message = (
                f'unit "{next(iter(errors))}"{others}: {description}, which understates '
                f"the cost of a schedule by at most {sum(errors.values()):,.6g}"
            )
            if message not in self.simplifications:
                warnings.warn(f"simplified: {message}", CaseWarning, stacklevel=2)
            self._add_simplification(message)

    def _add_simplification(self, message: str) -> None:
        self._set_fields(simplifications=tuple(dict.fromkeys((*self.simplifications, message))))

    def _set_fields(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)  # How attrs sets a field of a frozen class.

    def _check_size(self) -> None:
        """Reject a case beyond the size limits, before any array is allocated for it."""
        network = self.network or Network()
        balance_names = {balance.name for balance in self.balances}
        counts = {
            "units": len(self.units),
            "balances": len(self.balances),
            # A budget is counted once, whether or not its own balance has been added yet.
            "budgets and other couplings": sum(
                coupling.name not in balance_names for coupling in self.couplings
            ),
            "lines": len(network.lines),
            "links": len(network.links),
            "interfaces": len(network.interfaces),
            "contingencies": len(network.outages),
        }
        for noun, count in counts.items():
            if count > MAX_UNITS:
                raise InputError(f"the case has {count:,} {noun}; the limit is {MAX_UNITS:,}")
        size = sum(counts.values()) * self.horizon.periods
        if size > MAX_UNIT_PERIODS:
            listing = ", ".join(f"{noun}: {count:,}" for noun, count in counts.items() if count)
            raise InputError(
                f"the case's components ({listing}) times its {self.horizon.periods:,} periods "
                f"are {size:,}; the limit is {MAX_UNIT_PERIODS:,}"
            )
        monitored_count = sum(line.outage_limit is not None for line in network.lines)
        if monitored_count * len(network.outages) > MAX_OUTAGE_FACTORS:
            raise InputError(
                f"the case has {monitored_count:,} monitored lines and {len(network.outages):,} "
                f"contingencies; the limit on their product is {MAX_OUTAGE_FACTORS:,}"
            )

    def _check_prefixes(self) -> None:
        """Check that each name in the `flows` of a schedule can belong to only one coupling."""
        couplings = {coupling.prefix: coupling for coupling in self.couplings}
        branches = (*self.network.lines, *self.network.links) if couplings and self.network else ()
        for name in (record.name for record in (*self.couplings, *branches)):
            for index, character in enumerate(name):
                if character == "/" and (coupling := couplings.get(name[: index + 1])):
                    coupling.place(self.horizon).fail(
                        "name",
                        f'is the start of "{name}", so their flows could be confused; rename one',
                    )

    def _check_reserves(self) -> None:
        """Skip the check and its import for a single upward `reserve`, which cannot conflict."""
        reserves = [(b.name, b.direction) for b in self.balances if b.is_reserve]
        is_trivial = reserves in ([], [("reserve", None)]) and not self.couplings
        if not is_trivial or any(unit.extensions() for unit in self.units):
            from steadyprice.case.nesting import check_reserves

            check_reserves(self)

    def _check_ports(self, unit: Unit, context: Place) -> None:
        for port in unit.ports:
            # Units offer `reserve` by default, whether or not the case has that requirement.
            if port in self._series_rows or port == "reserve":
                continue
            field_name = "bus" if port.startswith("energy") else "reserve"
            is_extension = unit.extensions() and port != getattr(unit, "reserve", None)
            if is_extension and any(offer.series == port for offer in unit.reserve_offers()):
                field_name = "reserves"
            hint = format_suggestion(port, self.series)
            context.fail(field_name, f'needs the balance "{port}", which the case lacks. {hint}')


def is_two_stage(case: Case) -> TypeIs[TwoStageCase]:
    """Return whether `case` is a `TwoStageCase`, without importing that class."""
    return hasattr(case, "scenarios")


def quote_series(case: Case, name: str) -> str:
    """Return a series for a message, as in `"reserve"` or `"reserve" of scenario "calm"`."""
    if not is_two_stage(case):
        return f'"{name}"'
    from steadyprice.case.units.scenario import split_name

    return '"{}" of scenario "{}"'.format(*split_name(name))


def list_scenarios(case: Case) -> list[Case]:
    """Return the scenarios of a two-stage case, or else the case itself."""
    return list(case.scenarios.values()) if is_two_stage(case) else [case]


def split_scenario_units(case: Case, units: Sequence[Unit]) -> Sequence[Unit]:
    """Return some units of `case`, with each `ScenarioUnit` split into one for each scenario."""
    if not is_two_stage(case):
        return units
    from steadyprice.case.units.scenario import ScenarioUnit, split_copies

    groups = (split_copies(unit) if isinstance(unit, ScenarioUnit) else [unit] for unit in units)
    return [unit for group in groups for unit in group]


def _issue_warnings(contexts: list[Place]) -> None:
    """Issue one warning for all units with the same consequence."""
    for consequence in dict.fromkeys(key for context in contexts for key in context.doubts):
        first, *others = (context for context in contexts if consequence in context.doubts)
        message = first.doubts[consequence]
        if others:
            message += f". Likewise {format_names([context.name for context in others])}"
        warnings.warn(message, CaseWarning, stacklevel=2)


def _check_names(noun: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a {noun} has the name {name!r}; expected some text")
        if count > 1:
            raise InputError(f'{noun} "{name}": name is used {count} times', name, "name")
