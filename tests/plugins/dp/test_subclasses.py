"""A subclass of an oracle inherits its capabilities, and the conformance suite tests them."""

from types import SimpleNamespace

import pytest
from attrs import evolve

from steadyprice import Pipeline, PluginError, read_case, solve
from steadyprice.case import Horizon
from steadyprice.testing import ConformanceError, check_oracle, samples
from steadyprice_dp import DynamicProgramme
from support.data import get_pglib_path


class Logged(DynamicProgramme):
    def prepare(self, units, horizon):
        subproblems = super().prepare(units, horizon)
        return SimpleNamespace(answer=subproblems.answer)


def test_subclass_takes_the_same_iterations_as_its_base():
    case = read_case(get_pglib_path("rts_gmlc/2020-04-03"))
    expected = solve(case, Pipeline(oracles=["dp"]))
    actual = solve(case, Pipeline(oracles=[Logged()]))
    assert (actual.iterations, actual.bound) == (expected.iterations, expected.bound)


def test_subclass_keeps_reserve_support():
    unit = samples.add_reserve_offers(samples.build_coupled_units()[0])
    assert check_oracle(Logged(), [unit], [Horizon(3)]) == (unit.name,)


class ReserveDropping(DynamicProgramme):
    def prepare(self, units, horizon):
        def drop_offers(unit):
            return evolve(unit, reserves=[evolve(offer, limit=0.0) for offer in unit.reserves])

        return super().prepare([drop_offers(unit) for unit in units], horizon)


class FuelDropping(DynamicProgramme):
    def prepare(self, units, horizon):
        def drop_curves(unit):
            return evolve(unit, draws=[evolve(draw, curve=()) for draw in unit.draws])

        return super().prepare([drop_curves(unit) for unit in units], horizon)


@pytest.mark.parametrize(
    ("oracle_class", "message", "withdrawn"),
    [
        (ReserveDropping, "with reserve offers", {"extensions": set()}),
        (FuelDropping, "with fuel use", {"draws": "none"}),
    ],
)
def test_conformance_rejects_an_inherited_capability_that_no_longer_holds(
    oracle_class, message, withdrawn
):
    units = samples.build_separable_units()[:1]
    with pytest.raises(ConformanceError, match=message):
        check_oracle(oracle_class(), units, [Horizon(3)])

    class Corrected(oracle_class):
        capabilities = evolve(DynamicProgramme.capabilities, **withdrawn)

    assert check_oracle(Corrected(), units, [Horizon(3)]) == (units[0].name,)


def test_conformance_rejects_a_subclass_that_restricts_the_feasible_set():
    class Derated(DynamicProgramme):
        def prepare(self, units, horizon):
            return super().prepare([evolve(unit, forced=False) for unit in units], horizon)

    with pytest.raises(ConformanceError, match=r"the bound .* is above"):
        check_oracle(Derated(), samples.build_separable_units()[:1], [Horizon(3)], exact=False)


def test_mistyped_capabilities_error_names_oracle():
    class Mistyped(DynamicProgramme):
        capabilities = "fast"

    with pytest.raises(PluginError, match=r"Mistyped\.capabilities is 'fast'"):
        solve(samples.build_separable_case(Horizon(2)), Pipeline(oracles=[Mistyped()]))
