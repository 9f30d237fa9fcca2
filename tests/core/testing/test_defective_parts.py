"""The conformance suites reject parts that are wrong on purpose, each for the right reason."""

from types import SimpleNamespace

import numpy as np
import pytest
from attrs import evolve, fields_dict, frozen

from steadyprice.case import CostPoint, Horizon, StorageUnit, ThermalUnit
from steadyprice.dual.proximal import Proximal
from steadyprice.formulation import FormulationBuilder
from steadyprice.formulation.solvers import solve_to_optimality
from steadyprice.oracles.convex import ClosedForm
from steadyprice.protocols import Conjugate, Formulated, OracleCapabilities, Recovered, values_of
from steadyprice.recovery import Market
from steadyprice.testing import (
    ConformanceError,
    check_master,
    check_oracle,
    check_recovery,
    check_stabilizer,
    samples,
)
from steadyprice.testing.reference import ReferenceOracle

HORIZONS = [Horizon(4, hours=0.5)]


class ModifiedOracle:
    """`convex`, with its query or its answers changed on the way."""

    vectorized = True
    accepts = ClosedForm().accepts

    def __init__(self, before=lambda query: query, after=lambda answers: answers, **attributes):
        self.before = before
        self.after = after
        vars(self).update(attributes)

    def prepare(self, units, horizon):
        inner = ClosedForm().prepare([evolve(unit, forced=None) for unit in units], horizon)
        return ModifiedOracle(self.before, self.after, inner=inner, horizon=horizon)

    def answer(self, query):
        answers = self.inner.answer(self.before(query))
        bounds = values_of(answers.outputs, answers.costs, query, self.horizon)
        return self.after(evolve(answers, bounds=bounds))


def modify_output(field, change):
    return ModifiedOracle(
        after=lambda answers: evolve(answers, **{field: change(getattr(answers, field))})
    )


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (modify_output("outputs", lambda outputs: outputs[..., 1:]), "outputs has shape"),
        (modify_output("outputs", lambda outputs: outputs + 1), "supplies a port it lacks"),
        (modify_output("outputs", lambda outputs: 1.01 * outputs), "are not feasible"),
        (modify_output("costs", lambda costs: costs * np.nan), "costs holds NaN"),
        (modify_output("costs", lambda costs: 0.99 * costs), "the cost is given as"),
        (modify_output("costs", lambda costs: costs + 1), "should both be the optimum"),
        (modify_output("bounds", lambda bounds: bounds + 1), "the bound .* is above"),
        (modify_output("bounds", lambda bounds: bounds - 1), "exact=False"),
        (
            modify_output("commitments", lambda commitments: [0 * on for on in commitments]),
            "are not feasible",
        ),
        (
            modify_output("commitments", lambda commitments: [2 * on for on in commitments]),
            "commitment .* not feasible",
        ),
        (
            modify_output("commitments", lambda commitments: [on[1:] for on in commitments]),
            "expected 4 integers",
        ),
        (
            ModifiedOracle(before=lambda query: evolve(query, pull=None)),
            "with a proximal term: the bound",
        ),
        (ModifiedOracle(accepts=lambda unit, horizon: unit.name == "slow"), 'unit "slow"'),
        (ModifiedOracle(accepts=lambda unit, horizon: False), "accepts none"),
        (ModifiedOracle(), "answers for a unit that has no feasible schedule"),
    ],
)
def test_check_oracle_rejects_defects(oracle, message):
    with pytest.raises(ConformanceError, match=message):
        check_oracle(oracle, horizons=HORIZONS)


@frozen
class LimitIgnoringOracle:
    """An exact oracle for units that lack one of their limits."""

    field: str
    vectorized = True

    def accepts(self, unit, horizon):
        return isinstance(unit, ThermalUnit)

    def prepare(self, units, horizon):
        default_fields = {self.field: fields_dict(ThermalUnit)[self.field].default}
        return ReferenceOracle().prepare(
            [evolve(unit, **default_fields) for unit in units], horizon
        )


@pytest.mark.parametrize(
    "limit", ["startup_limit", "shutdown_limit", "startup_floor", "shutdown_floor"]
)
def test_check_oracle_rejects_ignored_switching_limits(limit):
    units = [unit for unit in samples.build_switching_units() if unit.name == limit]
    with pytest.raises(ConformanceError, match=f'unit "{limit}".* not feasible'):
        check_oracle(LimitIgnoringOracle(limit), units, samples.HORIZONS[-1:], exact=False)


def test_check_oracle_tries_switching_limits_by_default():
    with pytest.raises(ConformanceError, match='unit "shutdown_limit"'):
        check_oracle(LimitIgnoringOracle("shutdown_limit"), horizons=[Horizon(2)])


def test_check_oracle_hints_at_an_omitted_period_length():
    class HourlyOracle(ModifiedOracle):
        def prepare(self, units, horizon):
            self.before = lambda query: evolve(query, prices=query.prices / horizon.hours)
            return super().prepare(units, horizon)

    with pytest.raises(ConformanceError, match=r"forgotten `horizon\.hours`") as error:
        check_oracle(HourlyOracle(), samples.build_separable_units(), HORIZONS)
    assert "exact=False" not in str(error.value)


def test_check_oracle_rejects_an_invalid_cut():
    def understate_idle_cost(answers):
        return evolve(answers, costs=answers.costs - 1e6 * (not answers.outputs[0].any()))

    with pytest.raises(ConformanceError, match=r"at high prices: .* subgradient inequality"):
        check_oracle(ModifiedOracle(after=understate_idle_cost), horizons=HORIZONS, exact=False)


def test_check_oracle_rejects_a_stateful_unvectorized_oracle():
    class StatefulOracle(ModifiedOracle):
        def prepare(self, units, horizon):
            shares = iter(np.linspace(1, 0.5, 20))
            return modify_output("outputs", lambda outputs: next(shares) * outputs).prepare(
                units, horizon
            )

    free_unit = ThermalUnit(name="G", max_output=9, cost_curve=[CostPoint(0, 0), CostPoint(9, 0)])
    with pytest.raises(ConformanceError, match="depends on earlier queries"):
        check_oracle(StatefulOracle(vectorized=False), [free_unit], HORIZONS, exact=False)


def test_check_oracle_rejects_a_declined_unit():
    battery = StorageUnit(name="battery", max_level=3, max_charge=1, max_discharge=1)
    with pytest.raises(ConformanceError, match='declines unit "battery"'):
        check_oracle("convex", [battery])


class QuadraticPenalty:
    """S(u) = ‖u‖² / 20, with some methods replaced."""

    def __init__(self, **methods):
        vars(self).update(methods)

    def penalty(self, demand, horizon):
        self.periods = horizon.periods
        return self

    def value(self, prices):
        return prices @ prices / 20

    def subgradient(self, prices):
        return prices / 10

    def conjugate(self, shift):
        return 5 * shift @ shift

    def conjugate_prox(self, shift, step):
        return shift / (1 + 10 * step)

    def formulate(self):
        return formulate_shifts(self.periods, quadratic=10.0)


def formulate_shifts(periods, **settings):
    builder = FormulationBuilder()
    return builder.build([builder.variables(periods, lower=-np.inf, **settings)])


def test_check_stabilizer_accepts_a_valid_penalty():
    assert check_stabilizer(QuadraticPenalty()) is None


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"subgradient": lambda prices: prices / 11}, "subgradient inequality"),
        ({"subgradient": lambda prices: prices[1:]}, "subgradient has shape"),
        ({"value": lambda u: -u @ u / 20, "subgradient": lambda u: -u / 10}, "inequality"),
        ({"value": lambda prices: np.nan}, "not finite"),
        ({"conjugate": lambda shift: 5.1 * shift @ shift}, "Fenchel–Young equality"),
        ({"conjugate_prox": lambda shift, step: shift / (1 + step)}, "not the minimizer"),
        ({"formulate": lambda: formulate_shifts(4, quadratic=9.0)}, "the formulation gives"),
        ({"formulate": lambda: formulate_shifts(3, quadratic=10.0)}, "has 3 outputs"),
        ({"formulate": lambda: formulate_shifts(4, integer=True)}, "integer variables"),
        ({"admit": lambda prices: prices / 2}, "admit moves"),
    ],
)
def test_check_stabilizer_rejects_defects(methods, message):
    with pytest.raises(ConformanceError, match=message):
        check_stabilizer(QuadraticPenalty(**methods), HORIZONS)


class L1Penalty:
    """S(u) = ‖u‖₁, with a conjugate that forgets its domain, and no formulation."""

    def penalty(self, demand, horizon):
        return self

    def value(self, prices):
        return np.abs(prices).sum()

    def subgradient(self, prices):
        return np.sign(prices)

    def conjugate(self, shift):
        return 0.0

    def conjugate_prox(self, shift, step):
        return shift.clip(-1, 1)


def test_check_stabilizer_rejects_an_undeclared_missing_protocol():
    with pytest.raises(ConformanceError, match="not Formulated"):
        check_stabilizer(L1Penalty(), lacks=[Conjugate])


def test_check_stabilizer_rejects_an_unbounded_conjugate_domain():
    with pytest.raises(ConformanceError, match="Fenchel–Young inequality"):
        check_stabilizer(L1Penalty(), lacks=[Formulated])


@frozen
class ModifiedMaster:
    """`proximal`, with one member of its stepper replaced."""

    name: str
    member: object

    def start(self, step):
        inner = Proximal().start(step)
        members = {name: getattr(inner, name) for name in ("lower_bound", "propose", "adapt")}
        return SimpleNamespace(**members | {self.name: self.member})


@pytest.mark.parametrize(
    ("master", "message"),
    [
        (
            ModifiedMaster(
                "propose", lambda model, centre: model.proximal_point(centre.prices, 0.01)
            ),
            "ended with iteration_limit",
        ),
        (
            ModifiedMaster("propose", lambda model, centre: propose_centre(model, centre)),
            "stopped at",
        ),
        (ModifiedMaster("lower_bound", 0.0), "stopped at|lower_bound"),
    ],
)
def test_check_master_rejects_defects(master, message):
    with pytest.raises(ConformanceError, match=message):
        check_master(master, max_iterations=150 if master.name == "lower_bound" else 10)


def propose_centre(model, centre):
    proposal = model.proximal_point(centre.prices, 1.0)
    return evolve(proposal, prices=centre.prices, value=centre.value, slope=0 * proposal.slope)


@frozen
class MonolithicRecovery:
    """Solves the market whole, after changing its formulation."""

    change: object = lambda formulation: formulation

    def recover(self, problem):
        market = Market.of(problem.case)
        values = solve_to_optimality(self.change(market.formulation))
        return Recovered(units=market.schedules(values), flows={}, shifts=None)


def test_check_recovery_accepts_a_valid_recovery():
    assert check_recovery(MonolithicRecovery(), samples.build_commitment_cases()[:1]) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda milp: milp.relaxed(), "not feasible: .*0 or 1"),
        (lambda milp: evolve(milp, row_lower=milp.row_lower - 1), "not feasible"),
        (lambda milp: evolve(milp, cost=-milp.cost), "above the optimum"),
    ],
)
def test_check_recovery_rejects_defects(change, message):
    with pytest.raises(ConformanceError, match=message):
        check_recovery(MonolithicRecovery(change))


def test_check_oracle_rejects_an_unmarked_fractional_solution():
    class UnmarkedRelaxation(ModifiedOracle):
        capabilities = OracleCapabilities(relaxation=True)

        def prepare(self, units, horizon):
            inner = ClosedForm().prepare(units, horizon)

            def answer(query):
                answers = inner.answer(query)
                return evolve(answers, costs=answers.costs - 1e3 * query.relaxed)

            return SimpleNamespace(answer=answer)

    with pytest.raises(ConformanceError, match=r"(?s)relaxed.*the cost is given as"):
        check_oracle(UnmarkedRelaxation(), horizons=HORIZONS)
