"""The generator of hydro-thermal days."""

import attrs
import numpy as np
import pytest

from steadyprice import InputError, read_case
from steadyprice.case import ThermalUnit, Valley
from steadyprice.examples.hydro_thermal import HydroThermal
from steadyprice.formulation import load_highs

pytestmark = pytest.mark.filterwarnings("error")


def get_valleys(case):
    return [unit for unit in case.units if isinstance(unit, Valley)]


def formulate_stopped_valley(valley, horizon):
    """Return the valley's LP with every plant and pump fixed to off."""
    problem = valley.formulate(horizon)
    return problem.committed(np.zeros(problem.integer.sum(), np.int32))


@pytest.mark.parametrize("seed", [0, 7])
def test_full_size_has_the_dimensions_of_the_paper(seed):
    case = read_case(f"example:hydro-thermal:seed={seed}")
    valleys = get_valleys(case)
    assert (case.horizon.periods, case.horizon.hours, case.series) == (
        96,
        0.5,
        ("energy", "reserve"),
    )
    assert 190 <= len(case.units) <= 210
    kinds = {unit.name.split("-")[0] for unit in case.units if isinstance(unit, ThermalUnit)}
    assert kinds == {"nuclear", "coal", "gas", "peaker"}
    assert 15 <= len(valleys) <= 20
    reservoir_counts = [len(valley.reservoirs) for valley in valleys]
    assert (min(reservoir_counts), max(reservoir_counts)) == (1, 20)
    assert all(100 <= valley.formulate(case.horizon).integer.sum() <= 3700 for valley in valleys)
    capacity = sum(plant.points[-1].power for valley in valleys for plant in valley.plants)
    assert capacity / case.demand[0].max() == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("size", ["tiny", "small"])
def test_stopped_valleys_are_feasible_and_capacity_exceeds_demand(size):
    for seed in range(25):
        case = HydroThermal(seed=seed, size=size).build()
        for valley in get_valleys(case):
            solver = load_highs(formulate_stopped_valley(valley, case.horizon))
            solver.run()
            assert solver.modelStatusToString(solver.getModelStatus()) == "Optimal"
        offers = [offer for unit in case.units for offer in unit.offers(case.horizon)]
        assert all(
            sum(case.horizon.spread(offer.most) for offer in offers) > case.demand.sum(axis=0)
        )


def test_seed_determines_the_case_and_relax_changes_only_valleys():
    first, repeated, other = (HydroThermal(seed=seed, size="tiny").build() for seed in (3, 3, 4))
    assert first == repeated
    assert first.balances != other.balances
    relaxed = HydroThermal(seed=3, size="tiny", relax=True).build()
    assert relaxed.balances == first.balances
    assert get_valleys(relaxed) == [
        attrs.evolve(valley, relax=True) for valley in get_valleys(first)
    ]


@pytest.mark.parametrize("options", ["seed=-1", "size=huge"])
def test_invalid_option_is_named(options):
    with pytest.raises(InputError, match=options.split("=")[0]):
        read_case(f"example:hydro-thermal:{options}")
