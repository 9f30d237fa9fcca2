"""The `Model` that masters use, and the validation of their proposals and bounds."""

import itertools
import math

import numpy as np
import pytest
from attrs import define, evolve, field, frozen

from steadyprice import Pipeline, PluginError, minimize, read_case, solve
from steadyprice.dual.proximal import Proximal
from steadyprice.testing import ConformanceError, check_master, samples
from support.markets import build_random_market, compute_enumerated_optimum

MARKETS = {
    "caps": (build_random_market(1), []),
    "network": (build_random_market(2, buses=4), []),
    "stabilizer": (build_random_market(3), [samples.SampleTotalVariation(alpha=20.0)]),
    "all": (build_random_market(5, buses=3), [samples.SampleTotalVariation(alpha=5.0)]),
}
markets = pytest.mark.parametrize(("case", "stabilizers"), MARKETS.values(), ids=MARKETS)


@define
class ScriptedMaster:
    """A master that proposes the result of a function, and records its steps."""

    propose: object
    explores: bool = False
    lower_bound: float = -math.inf
    steps: list = field(factory=list)

    def start(self, step):
        return self

    def adapt(self, step):
        self.steps.append((step, step.subgradient))


def inspect_models(case, stabilizers, check_model):
    """Call `check_model` with the model and the centre of each of the first iterations."""
    checks = []

    def propose(model, centre):
        checks.append(check_model(model, centre))
        return model.proximal_point(centre.prices, 0.3)

    solve(case, Pipeline(master=ScriptedMaster(propose), stabilizers=stabilizers, max_iterations=4))
    assert len(checks) > 1


def sample_proposals(model, centre, radius):
    """Proposals at prices around the centre."""
    offsets = np.random.default_rng(0).uniform(-radius, radius, (6, *centre.prices.shape))
    return [model.proposal_at(centre.prices + move) for move in offsets]


def evaluate_aggregate_cut(proposal, prices):
    return proposal.value - proposal.gap + np.vdot(proposal.slope, prices - proposal.prices)


@markets
def test_minimum_within_a_box_has_an_aggregate_cut_that_proves_it(case, stabilizers):
    def check_model(model, centre):
        radius = np.array([2.0, 9.0, 600.0])
        tolerance = 1e-6 * abs(centre.value)
        actual = model.minimum_within(centre.prices, radius)
        assert (abs(actual.prices - centre.prices) <= radius + 1e-5).all()
        assert actual.value == pytest.approx(model.value(actual.prices))
        corner = centre.prices - radius * np.sign(actual.slope)
        assert evaluate_aggregate_cut(actual, corner) >= actual.value - tolerance
        for other in sample_proposals(model, centre, 50.0):
            assert evaluate_aggregate_cut(actual, other.prices) <= other.value + tolerance

    inspect_models(case, stabilizers, check_model)


@markets
def test_projection_attains_its_level_and_moves_against_its_slope(case, stabilizers):
    def check_model(model, centre):
        centre_value = model.value(centre.prices)
        decrease = 0.6 * (centre_value - model.minimum_within(centre.prices, 20.0).value)
        actual = model.projection(centre.prices, centre_value - decrease)
        assert 1 - 1e-9 <= (centre_value - model.value(actual.prices)) / decrease <= 1.002
        proximal = model.proximal_point(centre.prices, actual.step)
        assert actual.prices == pytest.approx(proximal.prices, abs=1e-2)
        assert ((actual.prices - centre.prices) * actual.slope <= 1e-6 * decrease).all()
        assert actual.gap <= 1e-3 * decrease

        assert model.projection(centre.prices, centre_value + 1).prices == pytest.approx(
            centre.prices
        )
        if (minimum := model.minimum()) is not None:
            below_minimum = model.projection(centre.prices, minimum.value - decrease)
            assert below_minimum.value == pytest.approx(minimum.value, rel=1e-6)

    inspect_models(case, stabilizers, check_model)


def test_box_minimum_and_projection_of_a_single_cut():
    slope = np.array([3.0, -4.0])
    points = []

    def propose(model, centre):
        points.append(model.minimum_within(centre.prices, 2.0).prices[0])
        points.append(model.projection(centre.prices, centre.value - 50, accuracy=1e-6).prices[0])
        return model.proposal_at([[7.0, 8.0]])

    master = ScriptedMaster(propose, explores=True)
    minimize(lambda u: (slope @ u, slope), [1, 1], Pipeline(master=master, max_iterations=2))
    assert np.array(points) == pytest.approx(np.array([[-1, 3], [-5, 9]]), abs=1e-4)
    ((step, subgradient),) = master.steps
    assert (step.prices.tolist(), step.value) == ([[7, 8]], -11)
    assert subgradient[0] == pytest.approx(slope)


@markets
def test_nonmonotone_master_gets_a_subgradient_at_arbitrary_prices(case, stabilizers):
    random = np.random.default_rng(1)

    def propose(model, centre):
        return model.proposal_at(random.uniform(-200, 700, centre.prices.shape))

    master = ScriptedMaster(propose, explores=True)
    result = solve(case, Pipeline(master=master, stabilizers=stabilizers, max_iterations=16))
    assert result.oracle_calls == len(master.steps) + 1 == 16
    assert any(step.predicted < 0 for step, _ in master.steps)
    assert result.bound <= compute_enumerated_optimum(case)
    for (first, subgradient), (other, _) in itertools.permutations(master.steps, 2):
        cut_change = np.vdot(subgradient, other.prices - first.prices)
        assert first.value + cut_change <= other.value + 1e-6 * abs(other.value)


def test_prices_outside_the_network_domain_give_no_false_bound():
    case = build_random_market(2, buses=4)
    forged_prices = np.array([[400.0], [0.0], [400.0], [0.0], [0.0]]).repeat(3, axis=1)

    def forge_proposal(model, centre):
        return evolve(model.proximal_point(centre.prices, 1.0), prices=forged_prices)

    master = ScriptedMaster(forge_proposal, explores=True)
    result = solve(case, Pipeline(master=master, max_iterations=3))
    assert all(abs(step.prices - forged_prices).max() > 1 for step, _ in master.steps)
    assert result.bound <= compute_enumerated_optimum(case)


def test_proposal_has_price_zero_for_a_reserve_without_demand():
    def check_model(model, centre):
        box = model.minimum_within(centre.prices, 5.0)
        shifted = model.proposal_at(centre.prices + 1)
        assert not box.prices[1].any()
        assert not shifted.prices[1].any()

    case = build_random_market(2)
    inspect_models(
        evolve(case, balances=[case.balances[0], evolve(case.balances[1], demand=0.0)]),
        [],
        check_model,
    )


def test_cutting_plane_method_converges_as_a_nonmonotone_master():
    def propose_kelley_point(model, centre):
        return model.minimum_within(np.zeros(centre.prices.shape), 500.0)

    case = build_random_market(2, buses=4)
    result = solve(case, Pipeline(master=ScriptedMaster(propose_kelley_point, explores=True)))
    assert result.status == "converged"
    assert result.bound == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)


@pytest.mark.parametrize("line_search", [True, False])
def test_oracle_calls_are_the_evaluations(line_search):
    points = []

    def evaluate_function(point):
        points.append(point)
        return abs(point - 5).sum(), np.sign(point - 5)

    actual = minimize(evaluate_function, [0, 1], Pipeline(line_search=line_search))
    assert len(points) == (2 * actual.iterations - 1 if line_search else actual.iterations)
    result = solve(build_random_market(1), Pipeline(line_search=line_search))
    assert result.oracle_calls == (2 * result.iterations - 1 if line_search else result.iterations)


def test_oracle_calls_add_up_over_solves_and_checkpoints(tmp_path):
    case = read_case("example:synthetic")
    checkpoint_path = tmp_path / "saved.npz"
    pipeline = Pipeline(stabilizers=samples.SampleTotalVariation(alpha=50.0), compare_plain=True)
    result = solve(case, pipeline)
    assert result.oracle_calls == 2 * result.iterations - 2
    assert solve(case, Pipeline(max_iterations=2), checkpoint=checkpoint_path).oracle_calls == 3
    resumed = solve(case, checkpoint=checkpoint_path, resume=True)
    assert [iteration.oracle_calls for iteration in resumed.history[:4]] == [1, 3, 4, 6]


def build_proposal(model):
    return model.proposal_at(np.ones((2, 3)))


@pytest.mark.parametrize(
    ("propose", "fault"),
    [
        (lambda model, centre: None, "proposed None; expected a Proposal"),
        (lambda model, centre: centre.prices, "proposed a ndarray"),
        (lambda model, centre: model.proposal_at(centre.prices[0]), r"\(3,\); expected \(2, 3\)"),
        (lambda model, centre: model.proximal_point(centre.prices.T, 1), r"shape \(3, 2\)"),
        (
            lambda model, centre: model.proximal_point(centre.prices, 0),
            "step must be finite and positive, got 0",
        ),
        (lambda model, centre: model.proposal_at(centre.prices * np.nan), "not finite"),
        (lambda model, centre: model.minimum_within(centre.prices, -1), "radius must be finite"),
        (lambda model, centre: model.minimum_within(centre.prices, np.ones(5)), r"shape \(5,\)"),
        (lambda model, centre: model.minimum_within(centre.prices + 1e4, 1), "F is infinite"),
        (lambda model, centre: model.projection(centre.prices, -math.inf), "level must be finite"),
        (
            lambda model, centre: evolve(build_proposal(model), prices=np.ones(6)),
            r"of shape \(6,\)",
        ),
        (lambda model, centre: evolve(build_proposal(model), slope=np.ones(6)), "slope of shape"),
        (
            lambda model, centre: evolve(build_proposal(model), weights=np.ones(99)),
            "weights of shape",
        ),
    ],
)
def test_contract_violation_names_the_master(propose, fault):
    with pytest.raises(PluginError, match=f"master ScriptedMaster failed: .*{fault}"):
        solve(build_random_market(1), Pipeline(master=ScriptedMaster(propose)))


@frozen
class FalseBoundMaster:
    """The proximal master, which wrongly reports its proposal's value as a lower bound."""

    keeps_highest: bool = False

    def start(self, step):
        inner = Proximal().start(step / 100)

        def propose(model, centre):
            proposal = inner.propose(model, centre)
            previous_bound = stepper.lower_bound if self.keeps_highest else -math.inf
            stepper.lower_bound = max(previous_bound, proposal.value)
            return proposal

        stepper = type("Stepper", (), {"lower_bound": -math.inf})()
        stepper.propose = propose
        stepper.adapt = inner.adapt
        return stepper


def test_check_master_rejects_a_bound_that_holds_only_at_convergence():
    with pytest.raises(ConformanceError, match=r"after proposal 1 its lower_bound is .* above"):
        check_master(FalseBoundMaster())


def test_dual_ceiling_is_valid_despite_a_false_lower_bound():
    case = build_random_market(3)
    pipelines = [Pipeline(master=FalseBoundMaster(), max_iterations=n) for n in range(2, 15)]
    results = [solve(case, pipeline) for pipeline in pipelines]
    dual_bounds = [result.dual_ceiling for result in results if result.status == "iteration_limit"]
    assert dual_bounds[0] is None, "the model has no minimum yet"
    reported = [ceiling for ceiling in dual_bounds if ceiling is not None]
    assert min(reported) >= compute_enumerated_optimum(case) * (1 - 1e-8)


def test_false_lower_bound_above_an_attained_value_is_an_error():
    case = build_random_market(2, buses=4)
    with pytest.raises(PluginError, match=r"FalseBoundMaster failed: its lower_bound .* is false"):
        solve(case, Pipeline(master=FalseBoundMaster(keeps_highest=True)))
