"""Synthetic results with every field set, for the tests of files and reports. Nothing is solved."""

import attrs
import numpy as np

from steadyprice import Iteration, Result, RuleSettlement
from steadyprice.case import Horizon
from steadyprice.pipeline.parts import PartRecord
from steadyprice.results.reservoirs import ReservoirState
from steadyprice.results.result import BindingLimit, Branch, PipelineRecord, Seconds
from steadyprice.results.schedule import Account, Alternative, Schedule, Settlement
from steadyprice.results.tradeoff import Comparison, SweepRow

SCRIPT = "</script><script>window.ran=1</script>"
MARKUP = '<a href="x">$b$</a>&lt;'
FORMULA = "=1+1"


def build_plain_result(periods=4, buses=(), labels=()):
    rng = np.random.default_rng(1)
    series = [f"energy:{bus}" for bus in buses] or ["energy"]
    history = [
        Iteration(
            number=n,
            step="start" if n == 1 else "serious",
            estimate=1000 - 100 / n,
            oracle_error=None if n == 1 else 10 / n,
            predicted=None if n == 1 else 50 / n,
            noisy=n == 2,
            cuts=n,
            seconds=0.1 * n,
        )
        for n in (1, 2, 3)
    ]
    return Result(
        case="made up",
        horizon=Horizon(periods, 0.5, labels),
        ignored=(),
        demand={name: rng.uniform(100, 200, periods) for name in [*series, "reserve"]},
        pipeline=PipelineRecord(
            version="0.1.0",
            oracles=(PartRecord("convex", {}, "steadyprice", "0.1.0"),),
            master=PartRecord("proximal", {}),
            stabilizers=(),
            recovery=None,
            executor=PartRecord("serial", {}),
            workers=1,
            tolerance=1e-6,
            time_limit=None,
            max_iterations=100,
            accuracy="fixed",
            aggregate=False,
            compare_plain=False,
        ),
        status="converged",
        iterations=3,
        prices={name: rng.uniform(-5, 60, periods) for name in [*series, "reserve"]},
        demand_shift={name: np.zeros(periods) for name in [*series, "reserve"]},
        total_variation=40.0,
        estimate=1000.0,
        oracle_error=12.5,
        bound=987.5,
        penalty=0.0,
        stabilized_bound=987.5,
        dual_ceiling=None,
        seconds=Seconds(total=0.3, oracle=0.2, master=0.1),
        history=tuple(history),
    )


def build_full_result(
    periods=4, buses=("north", SCRIPT), units=(SCRIPT, MARKUP, FORMULA), labels=()
):
    rng = np.random.default_rng(2)
    result = build_plain_result(periods, buses, labels)

    def sample_series(low, high):
        return rng.uniform(low, high, periods)

    shift = {name: sample_series(-3, 3) for name in result.prices}
    unit_schedules = {
        name: {"power": sample_series(0, 90), "on": np.ones(periods)} for name in units
    }
    unit_schedules["river"] = {
        "power": sample_series(-20, 40),
        f"volume:{MARKUP}": sample_series(1, 2),
    }
    unit_schedules["battery"] = {"power": sample_series(-5, 5), "level": sample_series(0, 9)}
    flows = {FORMULA: np.full(periods, -50.0), "idle": sample_series(0, 9)}
    buses_series = result.names_of("energy")
    other_prices = {name: prices + sample_series(-9, 9) for name, prices in result.prices.items()}
    return attrs.evolve(
        result,
        case=f"case {SCRIPT}",
        ignored=("fuel-limits",),
        pipeline=attrs.evolve(result.pipeline, stabilizers=(PartRecord("tv", {"alpha": 50.0}),)),
        demand_shift=shift,
        coordinates={name: (n % 80 / 10, 45 + n // 80 / 10) for n, name in enumerate(buses_series)},
        branches={name: Branch(source=buses_series[0], target=buses_series[-1]) for name in flows},
        binding_limits=(
            BindingLimit(
                line=FORMULA, outage=None, period=1, direction=-1, limit=-50.0, shadow_price=4.0
            ),
        ),
        flows=flows,
        flow_limits={name: np.full(periods, 50.0) for name in flows},
        plain=Comparison(
            prices=other_prices,
            total_variation=160.0,
            estimate=1002.0,
            oracle_error=None,
            gain=0.75,
            loss=0.002,
        ),
        sweep=tuple(_build_sweep_row(alpha, other_prices) for alpha in (10.0, 50.0)),
        schedule=Schedule(
            feasible=True,
            cost=1010.0,
            objective=1010.0,
            gap=0.0223,
            demand_shift=shift,
            shifts={name: (values,) for name, values in shift.items()},
            mismatch={name: np.zeros(periods) for name in shift},
            imbalance={},
            violations=(),
            units=unit_schedules,
            flows=flows,
        ),
        settlement=_build_settlement(unit_schedules, other_prices),
    )


def build_hydro_result(reservoir_names=(MARKUP, SCRIPT)):
    """Return a full result with water values, of which those of the first reservoir vary."""
    ones = np.ones(4)
    state = ReservoirState(
        value_per_mwh=30 * ones,
        marginal_cost=np.nan * ones,
        volume=7 * ones,
        min_volume=0.5 * ones,
        max_volume=9 * ones,
    )
    water_values = dict.fromkeys(reservoir_names, 12_345 * ones)
    water_values[reservoir_names[0]] = np.array([100.0, 100.0, 800.0, 800.0])
    return attrs.evolve(
        build_full_result(),
        water_values={"river": water_values},
        reservoirs={"river": dict.fromkeys(reservoir_names, state)},
        storage_values={"battery": 20 * ones},
    )


def build_rules_result(amounts_by_rule):
    """Return a full result with a rule for each `name: (price, make_whole, lost_opportunity)`."""
    result = build_full_result()
    rules = {
        name: RuleSettlement(
            prices={series: values + price for series, values in result.prices.items()},
            load_payment=100.0 * price,
            generator_revenue=100.0 * price - 5.0,
            congestion_rent=5.0,
            coupling_rent=0.0,
            make_whole=make_whole,
            lost_opportunity=lost_opportunity,
            total_variation=40.0,
            units={
                unit: attrs.evolve(account, profit=20.0 * price, make_whole=make_whole / 5)
                for unit, account in result.settlement.units.items()
            },
        )
        for name, (price, make_whole, lost_opportunity) in amounts_by_rule.items()
    }
    return attrs.evolve(result, rules=rules)


def _build_sweep_row(alpha, prices):
    return SweepRow(
        stabilizer="tv",
        alpha=alpha,
        status="converged",
        prices=prices,
        total_variation=40 - alpha / 2,
        largest_shift=2 * alpha,
        gain=alpha / 80,
        loss=alpha**2 / 1e6,
        loss_low=None,
        loss_high=None,
    )


def _build_settlement(names, prices):
    def build_account(size):
        return Account(
            energy_revenue=10.0 * size,
            reserve_revenue=0.0,
            cost=11.0 * size,
            profit=-1.0 * size,
            make_whole=1.0 * size,
            lost_opportunity=2.0 * size,
            lost_opportunity_bound=3.0 * size,
        )

    return Settlement(
        units={name: build_account(size) for size, name in enumerate(names, 1)},
        total=build_account(11),
        surplus_reserve=0.0,
        mismatch_loss=0.0,
        congestion_rent=5.0,
        network_lost_opportunity=0.0,
        uplift=22.0,
        uplift_bound=33.0,
        shift_loss=0.0,
        fixed_commitment=Alternative(
            prices=prices, total_variation=90.0, make_whole=7.0, uplift=70.0, uplift_bound=70.0
        ),
        lp_relaxation=Alternative(missing="out of time"),
    )
