"""The cost-to-go at the end of the horizon, as the maximum of cuts on the final stored amounts."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import attrs
import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import Balance, is_energy
from steadyprice.case.budget import add_window_supply
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import Records, number, records
from steadyprice.case.horizon import Horizon, Past, Span
from steadyprice.case.units.draws import DrawingUnit
from steadyprice.case.verification import Audit, Auditor
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.case import Case


@frozen
class CutSlope:
    """The marginal value of one stock in a cut.

    Attributes:
        series: The name of the stock's series.
        value: The decrease of the cut per unit of final stock, such as a water value in
            currency/hm³.
    """

    series: str
    value: float = number()


@frozen
class CostCut:
    """An affine lower bound on the future cost: `cost` minus each slope times its final stock.

    Attributes:
        cost: The bound when all stocks are zero, in currency.
        slopes: A stock that is not listed has a value of zero.
    """

    cost: float = number()
    slopes: Records[CutSlope] = records()


@frozen(kw_only=True)
class FutureCost(Coupling):
    """End-of-horizon water values, as the Benders cuts of a longer-term model such as SDDP.

    Its cost is the largest of its cuts. A stock is the volume or level of all reservoirs and
    storage units that draw its series by depletion, each times the draw's `rate`. The price of the
    series is the marginal end value, and is the same in all periods. The units pay it for what they
    deplete, so they remain separate subproblems. The balances are added to a case that lacks them.

    Attributes:
        cuts: At least one.
        measure: The unit of measure of the stocks. It is only a label.
    """

    cuts: Records[CostCut] = records(attrs.NOTHING)
    measure: str = "hm³"

    noun: ClassVar[str] = "future cost"

    @property
    def stock_series(self) -> tuple[str, ...]:
        """The distinct series of the cuts' slopes."""
        return tuple(dict.fromkeys(slope.series for cut in self.cuts for slope in cut.slopes))

    def balances(self) -> tuple[Balance, ...]:
        """Return an equality balance for each stock."""
        return tuple(
            Balance(name, 0.0, kind="commodity", at_least=False, measure=self.measure)
            for name in self.stock_series
        )

    def validate(self, horizon: Horizon, series: Sequence[str]) -> None:
        """Check that there is a cut, and that no stock is a bus or occurs twice in a cut."""
        super().validate(horizon, series)
        context = self.place(horizon)
        if not self.cuts:
            context.fail("cuts", "is empty; expected at least one cut")
        for name in filter(is_energy, self.stock_series):
            context.fail("cuts", f'name the bus "{name}"; give the stock a series of its own')
        for position, cut in enumerate(self.cuts, start=1):
            if len({slope.series for slope in cut.slopes}) < len(cut.slopes):
                context.fail(f"cuts[{position}].slopes", "list a series twice")

    def formulate(self, case: Case) -> Formulation:
        """Formulate the epigraph of the cuts over the total depletion of each stock.

        The variables have the magnitude of a power in MW, and the cost is measured from its value
        at the initial stocks, which keeps large volumes and intercepts out of the rows.
        """
        builder = FormulationBuilder()
        horizon = case.horizon
        rows = case.rows_of(self.stock_series)
        self._check_other_couplings(case)
        initial_costs, slopes = self._tabulate_cuts(case)
        typical_rates = case.measures[rows, 0]
        slopes *= typical_rates * horizon.hours * horizon.periods
        cost_scale = float(np.abs(slopes).max(initial=0.0)) or 1.0
        offset = float(initial_costs.max())
        increase = builder.variables(1, lower=-np.inf)
        builder.charge(cost_scale * increase + offset)
        cuts = Expression.of((initial_costs - offset) / cost_scale, len(self.cuts))
        period_windows = np.zeros(horizon.periods, np.intp)
        supplies = {}
        for name, column, rate in zip(self.stock_series, slopes.T, typical_rates, strict=True):
            mean_rate = builder.variables(1, lower=-np.inf)
            cuts += mean_rate * (column / cost_scale)
            supplies[name] = rate * add_window_supply(builder, mean_rate, period_windows)
        builder.require(cuts <= increase)
        formulation = builder.build(list(supplies.values()), supplies)
        return formulation.placed(rows, (len(case.series), horizon.periods))

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Evaluate the cuts at the final stocks, given the hourly depletions in `flows`."""
        auditor = Auditor(flows, case.horizon)
        outputs = np.zeros(case.demand.shape)
        final_stocks = _compute_initial_stocks(self, case)
        for name, row in zip(self.stock_series, case.rows_of(self.stock_series), strict=True):
            outputs[row] = auditor.series(name)
            final_stocks[name] -= case.horizon.hours * outputs[row].sum()
        cost = max(
            cut.cost - sum(slope.value * final_stocks[slope.series] for slope in cut.slopes)
            for cut in self.cuts
        )
        violations = auditor.finish(0.0, []).violations
        return Audit(float(cost), outputs, violations, named_costs={self.name: float(cost)})

    def carry(self, span: Span, past: Past) -> Self:
        """Keep the cuts only in the last window. The units carry the stocks."""
        if span.is_last:
            return self
        zero_cut = CostCut(0.0, [CutSlope(name, 0.0) for name in self.stock_series])
        return attrs.evolve(self, cuts=[zero_cut])

    def _check_other_couplings(self, case: Case) -> None:
        """Reject a second supplier of a stock's series, which would take part of its depletion."""
        for other in (coupling for coupling in case.couplings if coupling.name != self.name):
            for balance in other.balances():
                if balance.name in self.stock_series:
                    self.place(case.horizon).fail(
                        "cuts",
                        f'have a slope on "{balance.name}", which is also the series of '
                        f"{other.describe()}. Give each its own series, and the unit both draws",
                    )

    def _tabulate_cuts(self, case: Case) -> tuple[Floats, Floats]:
        """Return each cut at the initial stocks, and the slopes, of shape (cuts, stocks)."""
        stocks = _compute_initial_stocks(self, case)
        columns = {name: index for index, name in enumerate(stocks)}
        slopes = np.zeros((len(self.cuts), len(stocks)))
        for row, cut in zip(slopes, self.cuts, strict=True):
            for slope in cut.slopes:
                row[columns[slope.series]] = slope.value
        intercepts = np.array([cut.cost for cut in self.cuts])
        return intercepts - slopes @ np.array(list(stocks.values())), slopes


def linearize_future_cost(
    future_cost: FutureCost, prices: Mapping[str, float], case: Case
) -> FutureCost:
    """Return one cut with `prices` as slopes, which is zero at the initial stocks."""
    stocks = _compute_initial_stocks(future_cost, case)
    cost = sum(price * stocks[name] for name, price in prices.items())
    slopes = [CutSlope(name, price) for name, price in prices.items()]
    return attrs.evolve(future_cost, cuts=[CostCut(cost, slopes)])


def _compute_initial_stocks(future_cost: FutureCost, case: Case) -> dict[str, float]:
    """Return the initial amount of each stock, or raise `InputError` if one is undefined."""
    context = future_cost.place(case.horizon)
    amounts: dict[str, list[float]] = {name: [] for name in future_cost.stock_series}
    for unit in (unit for unit in case.units if isinstance(unit, DrawingUnit)):
        for draw in (draw for draw in unit.draws if draw.series in amounts):
            stock = unit.get_initial_stock(draw)
            if stock is None or not isinstance(draw.rate, float) or draw.rate == 0:
                context.fail(
                    "cuts",
                    f'have a slope on "{draw.series}", so the draw of unit "{unit.name}" on it '
                    "needs a constant rate other than 0, and must be of the depletion of a "
                    "reservoir or storage that is not cyclic",
                )
            amounts[draw.series].append(draw.rate * stock)
    for name in (name for name, stocks in amounts.items() if not stocks):
        context.fail(
            "cuts",
            f'have a slope on "{name}", which no unit draws. Give a valley a draw with '
            f'series="{name}", rate=1 and of="depletion:<reservoir>" (hydro_draws.csv)',
        )
    return {name: sum(stocks) for name, stocks in amounts.items()}
