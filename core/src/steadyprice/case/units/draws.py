"""Draws: the fuel use, emissions and other commodity flows that go with a unit's schedule."""

import math
from collections.abc import Mapping
from itertools import starmap
from typing import ClassVar, Self

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import Balance
from steadyprice.case.fields import Place, Records, number_list, profile, records
from steadyprice.case.horizon import Horizon, Profile
from steadyprice.case.units.base import Unit
from steadyprice.case.units.curves import (
    Curve,
    CurveData,
    build_convex_curve,
    compute_envelope_error,
    expand_curve_data,
    find_curve_error,
)
from steadyprice.case.verification import Audit, Auditor
from steadyprice.errors import format_suggestion
from steadyprice.formulation import Expression, Formulation, FormulationBuilder


@frozen
class DrawPoint:
    """A breakpoint of a fuel or emission curve.

    Attributes:
        output: In MW.
        amount: The draw at that output, in the series' unit of measure per hour.
    """

    output: Profile = profile()
    amount: Profile = profile()


@frozen
class Draw:
    """A unit's fuel use or emission: its consumption of a series, paid at that series' price.

    The amounts of `rate`, `curve` and `per_start` add up, in the series' unit of measure. A
    negative amount is a supply.

    Attributes:
        series: The name of a budget, or of a balance that is not a reserve.
        rate: The amount per MWh, such as a heat rate or an emission factor. The power of a demand
            is negative.
        curve: The convex amount per hour of a thermal unit that is on, by increasing output.
        per_start: The amount per start-up of a thermal unit: one number, or a nondecreasing one
            for each of its `startup_costs`.
        of: The series of the schedule that `rate` multiplies. A storage unit also accepts
            `charge`, `discharge`, `level` and `depletion`, the net decrease of its level in MWh.
            A valley accepts only `power:<station>`, and `depletion:<reservoir>` in hm³.
    """

    series: str
    rate: Profile = profile(0.0)
    curve: Records[DrawPoint] = records()
    per_start: float | tuple[float, ...] = number_list(0.0)
    of: str = "power"

    @property
    def is_curved(self) -> bool:
        """Whether it is nonlinear: it has a curve or a start-up amount."""
        return bool(self.curve or self.per_start)

    @property
    def is_proportional(self) -> bool:
        """Whether it is proportional to the unit's power."""
        return self.of == "power" and not self.is_curved

    def curves(self, low: Profile, high: Profile, horizon: Horizon) -> list[Curve]:
        """Return `curve` from `low` to `high` MW for each period, or only one if it is constant."""
        return list(starmap(build_convex_curve, self._expand_curve(low, high, horizon)))

    def starts(self, categories: int) -> Floats:
        """Broadcast `per_start` to a number of start-up categories, or to one if that is zero."""
        return np.full(max(categories, 1), self.per_start, float)

    def check_curve(self, place: Place, path: str, low: Profile, high: Profile) -> None:
        """Check that `curve` is convex and covers `low` to `high` MW. `path` names the draw."""
        curves = self._expand_curve(low, high, place.horizon)
        for period, curve in enumerate(curves):
            problem = find_curve_error(*curve)
            if not problem and compute_envelope_error(*curve):
                problem = "is not convex: the incremental rate may not decrease"
            if problem:
                location = f" (in {place.horizon.describe(period)})" if len(curves) > 1 else ""
                place.fail(f"{path}.curve", problem.replace("costs", "amounts") + location)

    def check_starts(self, place: Place, path: str, categories: int) -> None:
        """Check `per_start` against the number of start-up categories. `path` names the draw."""
        field = f"{path}.per_start"
        place.check_list(field, self.per_start, max(categories, 1), "start-up categories")
        if (np.diff(self.starts(categories), prepend=0.0) < 0).any():
            place.fail(field, "may not be negative, nor fall from a hotter start to a colder one")

    def _expand_curve(self, low: Profile, high: Profile, horizon: Horizon) -> list[CurveData]:
        points = self.curve or (DrawPoint(low, 0.0), DrawPoint(high, 0.0))
        return expand_curve_data([(p.output, p.amount) for p in points], low, high, horizon)


@frozen(kw_only=True)
class DrawingUnit(Unit):
    """The base class of the unit kinds that support `Draw`.

    A kind formulates and audits itself `without_draws`, and this class adds the draws. A subclass
    that overrides `ports`, `formulate` or `audit` may have draws only if it defines the class
    attribute `keeps_draws`, which declares that the overrides extend the inherited methods.

    Attributes:
        draws: The unit's consumption of fuel, CO₂ allowances or other series.
        draws_by: The valid values of `Draw.of`.
    """

    draws: Records[Draw] = records()

    draws_by: ClassVar[tuple[str, ...]] = ("power",)

    @property
    def without_draws(self) -> Self:
        """The same unit with no draws."""
        return evolve(self, draws=()) if self.draws else self

    def validate(self, place: Place) -> None:
        """Check the fields, and that the kind supports its draws."""
        for draw in self.draws:
            if not isinstance(draw, Draw):
                place.fail("draws", f"may hold only Draw records, not {draw!r:.60}")
        super().validate(place)
        for member in ("ports", "formulate", "audit") if self.draws else ():
            defining_class = next(base for base in type(self).__mro__ if member in vars(base))
            is_built_in = defining_class.__module__.startswith("steadyprice.case.")
            if not is_built_in and "keeps_draws" not in vars(defining_class):
                name = defining_class.__name__
                place.fail("draws", f"would be left out by the {member} of {name}")
        for position, draw in enumerate(self.draws, start=1):
            if draw.of not in self._list_draw_quantities():
                hint = format_suggestion(str(draw.of), self._list_draw_quantities())
                place.fail(f"draws[{position}].of", f'is "{draw.of}". {hint}')

    def check_draws(self, place: Place, balances: Mapping[str, Balance]) -> None:
        """Check the draws against the case's `balances` by name. Call it after `validate`."""
        for position, draw in enumerate(self.draws, start=1):
            path = f"draws[{position}]"
            if problem := self._find_series_error(draw, balances):
                place.fail(f"{path}.series", f'is "{draw.series}", {problem}')
            if draw.is_curved:
                self._check_nonlinear_draw(draw, place, path)

    def typical_rate(self, draw: Draw) -> float:
        """Estimate the magnitude of one of the unit's draws per MWh, for scaling."""
        if isinstance(draw.rate, float | int):
            return abs(draw.rate)
        return max(map(math.fabs, draw.rate))

    def get_initial_stock(self, draw: Draw) -> float | None:
        """Return the fixed initial level or volume that `draw` depletes, if there is one."""
        return None

    def _list_draw_quantities(self) -> tuple[str, ...]:
        return self.draws_by

    def _find_series_error(self, draw: Draw, balances: Mapping[str, Balance]) -> str | None:
        balance = balances.get(str(draw.series))
        if balance is None:
            candidates = [name for name, other in balances.items() if not other.is_reserve]
            return (
                f"which is no budget or balance. {format_suggestion(str(draw.series), candidates)}"
            )
        if balance.is_reserve:
            return 'a reserve; to draw on it, give that balance the kind "commodity"'
        if draw.is_curved and draw.series == self.ports[0]:
            return "the unit's own bus, on which it can draw only by rate"
        if draw.is_curved and not balance.is_at_least:
            # At a negative price, the cost of a convex draw would be concave.
            return (
                "whose price may be negative, so it can be drawn on only by rate. A curve or "
                "a start needs a budget with no minimum, or a balance with at_least"
            )
        return None

    def _check_nonlinear_draw(self, draw: Draw, context: Place, path: str) -> None:
        field = "curve" if draw.curve else "per_start"
        context.fail(f"{path}.{field}", "is for thermal units; other units draw by rate")

    def _append_draw_ports(self, *ports: str) -> tuple[str, ...]:
        """Proportional draws come last, so removing them leaves the other port indices intact."""
        if not self.draws:
            return ports
        if len(self.draws) == 1:  # A fast path, because pricing reads `ports` many times.
            series = self.draws[0].series
            return ports if series in ports else (*ports, series)
        sorted_draws = sorted(self.draws, key=lambda draw: draw.is_proportional)
        return tuple(dict.fromkeys((*ports, *(draw.series for draw in sorted_draws))))

    def _add_draws(self, formulation: Formulation, horizon: Horizon) -> Formulation:
        """Extend the formulation of `without_draws` through its named series, with no integers."""
        if not self.draws:
            return formulation
        builder = FormulationBuilder(formulation)
        outputs = dict.fromkeys(self.ports, Expression.of(0.0, horizon.periods))
        for draw in self.draws:
            outputs[draw.series] -= self._formulate_draw(builder, draw, formulation.series, horizon)
        return builder.build(list(outputs.values()))

    def _formulate_draw(
        self,
        builder: FormulationBuilder,
        draw: Draw,
        series: Mapping[str, Expression],
        horizon: Horizon,
    ) -> Expression:
        """Return a draw's amount per hour by period, given the formulation's named series."""
        amount: Expression = horizon.spread(draw.rate) * series[draw.of]
        return amount

    def _audit_draws(self, audit: Audit, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Extend the audit of `without_draws`, which has already reported any malformed series."""
        if not self.draws:
            return audit
        auditor = Auditor(schedule, horizon)
        ports = self.ports
        outputs = np.zeros((len(ports), horizon.periods))
        outputs[: len(audit.outputs)] = audit.outputs
        for draw in self.draws:
            outputs[ports.index(draw.series)] -= self._compute_draw(auditor, draw, horizon)
        return Audit(audit.cost, outputs, audit.violations, period_costs=audit.period_costs)

    def _compute_draw(self, auditor: Auditor, draw: Draw, horizon: Horizon) -> Floats:
        """Return a draw's amount per hour by period, in the schedule that `auditor` reads."""
        return horizon.spread(draw.rate) * auditor.series(draw.of)


def get_draws(unit: Unit) -> tuple[Draw, ...]:
    """Return the draws of a unit of any kind."""
    return tuple(unit.draws) if isinstance(unit, DrawingUnit) else ()
