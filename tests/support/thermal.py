"""Random thermal subproblems, and two reference solvers that are independent of the oracles."""

import itertools
import math
import random

import numpy as np
from attrs import evolve, frozen
from hypothesis import strategies as st

from steadyprice import InfeasibleError
from steadyprice.case import CostPoint, Horizon, ReserveOffer, StartupCost, ThermalUnit
from steadyprice.formulation import FormulationBuilder, join, load_highs
from steadyprice.protocols import Pull, Query


@frozen
class ThermalProblem:
    unit: ThermalUnit
    horizon: Horizon
    query: Query


def thermal_problems(periods=12, *, tiny=False, coupled=True, offers=False):
    """A strategy for units with any features, at prices of either sign, with or without a `Pull`.

    A `tiny` unit has integer data, and at most three output levels.
    """
    seeds = st.integers(0, 2**32)
    return seeds.map(
        lambda seed: generate_problem(seed, periods, tiny=tiny, coupled=coupled, offers=offers)
    )


def generate_problem(seed, periods, *, tiny=False, coupled=True, offers=False):
    generator = ThermalGenerator(seed, periods, tiny)
    unit = generator.sample_coupled_unit() if coupled else generator.sample_separable_unit()
    if offers:
        consumption = generator.sample_optional(0.4, generator.sample_power(0, 2), 0.0)
        unit = evolve(unit, reserves=generator.sample_offers(), offline_consumption=consumption)
    return ThermalProblem(unit, generator.horizon, generator.sample_query(len(unit.ports)))


class ThermalGenerator(random.Random):
    def __init__(self, seed, periods, tiny=False, horizon=None):
        super().__init__(seed)
        count = max(self.randint(1, periods), self.randint(1, periods))
        self.horizon = horizon or Horizon(count, self.choice([1.0, 1.0, 0.5, 0.25, 2.0]))
        # Powers are multiples of the resolution, so limits often coincide up to roundoff.
        self.resolution, self.max_steps = (1.0, 2) if tiny else (self.choice([10.0, 0.1, 7.3]), 8)

    def sample_optional(self, probability, value, default=None):
        return value if self.random() < probability else default

    def sample_profile(self, lower, upper):
        """Return an integer or, with probability 0.25, one for each period."""
        count = self.sample_optional(0.25, self.horizon.periods, 1)
        return np.squeeze([self.randint(lower, upper) for _ in range(count)])

    def sample_power(self, lower, upper):
        return self.resolution * self.sample_profile(lower, upper)

    def sample_duration(self):
        return self.horizon.hours * self.choice([0, 1, 1, 2, 2, 2.5, 3, 5, 30])

    def sample_separable_unit(self):
        low = self.sample_profile(0, 2)
        high = low + self.sample_optional(0.85, self.sample_profile(1, self.max_steps), 0)
        states = [None] * 10 + [True, False]
        forced = tuple(self.choice(states) for _ in range(self.horizon.periods))
        return ThermalUnit(
            name="G",
            min_output=self.resolution * low,
            max_output=self.resolution * high,
            cost_curve=self.sample_cost_curve(int(low.min()), int(high.max())),
            forced=self.sample_optional(0.3, forced, self.choice(states)),
            reserve=self.sample_optional(0.8, "reserve"),
        )

    def sample_cost_curve(self, low, high):
        outputs = sorted({low, high, *(self.randint(low, high) for _ in range(self.randint(0, 3)))})
        cost = self.resolution * self.sample_profile(0, 60)
        slope = self.sample_profile(-5, 25)
        points = []
        for output, next_output in zip(outputs, [*outputs[1:], high], strict=True):
            points.append(CostPoint(self.resolution * output, cost))
            cost = cost + slope * self.resolution * (next_output - output)
            slope = slope + self.randint(0, 15)
        return points

    def sample_coupled_unit(self):
        hours = self.horizon.hours
        max_limit = self.max_steps + 2
        is_on = self.random() < 0.5
        lags = sorted(self.sample([0, 1, 2, 2.5, 3, 4, 7], self.randint(0, 3)))
        costs = sorted(self.resolution * self.randint(-2, 40) for _ in lags)
        return evolve(
            self.sample_separable_unit(),
            startup_costs=[
                StartupCost(hours * lag, cost) for lag, cost in zip(lags, costs, strict=True)
            ],
            shutdown_cost=self.sample_optional(0.4, self.resolution * self.randint(-2, 20), 0.0),
            ramp_up=self.sample_optional(
                0.8, self.sample_power(self.sample_optional(0.2, 0, 1), self.max_steps // 2) / hours
            ),
            ramp_down=self.sample_optional(
                0.8, self.sample_power(self.sample_optional(0.2, 0, 1), self.max_steps // 2) / hours
            ),
            ramp_rule=self.choice(["output", "above_minimum"]),
            startup_limit=self.sample_optional(0.5, self.sample_power(1, max_limit)),
            shutdown_limit=self.sample_optional(0.5, self.sample_power(1, max_limit)),
            shutdown_limits_reserve=self.random() < 0.7,
            startup_floor=self.sample_optional(0.15, self.sample_power(0, max_limit // 2 + 1)),
            shutdown_floor=self.sample_optional(0.15, self.sample_power(0, max_limit // 2 + 1)),
            min_up=self.sample_duration(),
            min_down=self.sample_duration(),
            initial_on=is_on,
            initial_hours=self.sample_optional(0.7, self.sample_duration()),
            initial_output=self.sample_optional(
                0.75 * is_on, self.resolution * self.randint(0, max_limit // 2 + 2)
            ),
        )

    def sample_offers(self):
        """Return one to six offers: upward, downward, symmetric or offline, and some nested."""
        products = [*itertools.product(["reserve", "fast", "slow"], ["up"], [False, True])]
        products += [(name, "down", False) for name in ("brake", "coast", "drift")]
        products += [(name, "symmetric", False) for name in ("primary", "secondary", "tertiary")]
        offers = []
        for series, direction, offline in self.sample(products, self.randint(1, 6)):
            candidates = [
                existing
                for existing in offers
                if (existing.direction, existing.offline) == (direction, offline)
            ]
            parent = self.sample_optional(0.5, self.choice(candidates)) if candidates else None
            fraction = self.choice([0.013, 0.1, 0.25]) * self.sample_profile(0, 5)
            offer = ReserveOffer(
                series=series,
                direction=direction,
                offline=offline,
                limit=self.sample_optional(0.7, self.sample_power(0, self.max_steps // 2)),
                price=self.sample_optional(0.5, 2.0 * self.sample_profile(0, 5), 0.0),
                shares_ramp=parent.shares_ramp if parent else self.random() < 0.7,
                within=parent and parent.series,
                output_fraction=None if offline else self.sample_optional(0.5, fraction),
            )
            offers.append(offer)
        return offers

    def sample_query(self, port_count):
        rng = np.random.default_rng(self.getrandbits(32))
        periods = self.horizon.periods
        energy = rng.normal(self.uniform(10, 50), self.choice([5, 20, 60]), periods)
        reserve = rng.uniform(0, 30, periods) * (rng.random(periods) < self.choice([0, 0.5, 1]))
        other_prices = (
            rng.uniform(0, 30, (max(port_count - 2, 0), periods))
            if port_count > 2
            else np.empty((0, periods))
        )
        other_prices *= rng.random(other_prices.shape) < 0.7
        prices = np.array([[energy, reserve, *other_prices][:port_count]]).round(
            self.choice([-1, 6])
        )
        shape = (1, port_count, periods, self.randint(1, 4))
        weights = rng.uniform(0, 15, shape) * (rng.random(shape) < 0.8)
        weights[:, 1:] = 0
        pull = Pull(self.resolution * np.sort(rng.integers(-1, self.max_steps + 4, shape)), weights)
        return Query(prices=prices, pull=self.sample_optional(0.3, pull))


def build_milp_solver(problem):
    """Return HiGHS, loaded with the subproblem and set to solve it exactly."""
    unit = problem.unit
    horizon = problem.horizon
    query = problem.query
    builder = FormulationBuilder()
    purchases = [builder.variables(horizon.periods, lower=-np.inf) for _ in unit.ports]
    for output, prices in zip(purchases, query.prices[0], strict=True):
        builder.charge(-horizon.hours * prices * output)
    if query.pull:
        for kink, weight in zip(query.pull.kinks[0, 0].T, query.pull.weights[0, 0].T, strict=True):
            distance = builder.variables(horizon.periods)
            builder.require(distance >= purchases[0] - kink, distance >= kink - purchases[0])
            builder.charge(weight * distance)
    market = join([unit.formulate(horizon), builder.build([-output for output in purchases])])
    solver = load_highs(market.serving(np.zeros(query.prices.shape)))
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.setOptionValue("mip_feasibility_tolerance", 1e-9)
    solver.setOptionValue("mip_heuristic_run_feasibility_jump", False)
    return solver


def solve_by_milp(problem):
    """Return the optimal value by HiGHS, or infinity."""
    solver = build_milp_solver(problem)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus())
    assert status in ("Optimal", "Infeasible")
    return solver.getObjectiveValue() if status == "Optimal" else math.inf


def solve_by_brute_force(problem):
    """Return the minimum value over all integer schedules that pass the audit, or infinity.

    In power and power plus reserve, every constraint bounds a variable or a difference of two. So
    with integer data, some optimal schedule is integer.
    """
    unit = problem.unit
    horizon = problem.horizon
    choices = []
    for low, high in zip(*map(horizon.spread, (unit.min_output, unit.max_output)), strict=True):
        pairs = itertools.combinations_with_replacement(range(int(low), int(high) + 1), 2)
        choices.append([(0, 0, 0), *((1, power, total - power) for power, total in pairs)])
    schedules = (np.array(selection, float).T for selection in itertools.product(*choices))
    return min(compute_audited_value(problem, *schedule) for schedule in schedules)


def audit_outputs(unit, horizon, on, outputs):
    names = ["reserve" if port == unit.reserve else f"reserve:{port}" for port in unit.ports[1:]]
    schedule = {"on": on, "power": on * outputs[0], "reserve": 0 * outputs[0]}
    return unit.audit(
        schedule | dict(zip(names or ["reserve"], outputs[1:], strict=False)), horizon
    )


def compute_audited_value(problem, on, *outputs):
    audit = audit_outputs(problem.unit, problem.horizon, on, outputs)
    if audit.violations:
        return math.inf
    query = problem.query
    pull = query.pull.charge(audit.outputs[None])[0] if query.pull else 0.0
    return audit.cost - problem.horizon.hours * (query.prices[0] * audit.outputs).sum() + pull


def solve_by_oracle(oracle, problem):
    """Return the audited value of an exact oracle's schedule, or infinity if it is infeasible."""
    assert oracle.accepts(problem.unit, problem.horizon)
    try:
        answers = oracle.prepare([problem.unit], problem.horizon).answer(problem.query)
    except InfeasibleError:
        return math.inf
    value = compute_audited_value(
        problem, np.array(answers.commitments[0], float), *answers.outputs[0]
    )
    assert math.isclose(answers.bounds[0], value, rel_tol=1e-7, abs_tol=1e-5)
    return value
