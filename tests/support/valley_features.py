"""Random tiny valleys with every feature, and a direct check of an oracle's output on them."""

import warnings

import numpy as np
from attrs import evolve

from steadyprice import InfeasibleError, InputError
from steadyprice.case import Canal, OperatingPoint, Plant, ReserveOffer, Reservoir
from steadyprice.formulation.solvers import compute_optimal_cost
from support.hydro import build_single_unit_case, sample_station, sample_valley


def _change_reservoir(valley, index, **changes):
    reservoirs = list(valley.reservoirs)
    reservoirs[index] = evolve(reservoirs[index], **changes)
    return evolve(valley, reservoirs=reservoirs)


def _change_first_plant(valley, **changes):
    return evolve(valley, plants=[evolve(valley.plants[0], **changes), *valley.plants[1:]])


def add_second_plant(valley, random, horizon):
    plant = sample_station(random, Plant, horizon, 2, name="second", reservoir="r0")
    return evolve(valley, plants=[*valley.plants, plant])


def add_bypass_plant(valley, random, horizon):
    """A plant that a canal feeds through a reservoir without storage."""
    junction = Reservoir(name="junction", initial_volume=0, max_volume=0, max_spill=0)
    plant = sample_station(random, Plant, horizon, 2, name="bypass", reservoir="junction")
    canal = Canal(name="intake", reservoir="r0", downstream="junction", max_flow=30)
    return evolve(
        valley,
        reservoirs=[*valley.reservoirs, junction],
        plants=[*valley.plants, plant],
        canals=[*valley.canals, canal],
    )


def make_plant_continuous(valley, random, horizon):
    points = [OperatingPoint(5, 7, 1), OperatingPoint(15, 18, 2), OperatingPoint(25, 26)]
    changes = {"points": points, "continuous": True, "initial_flow": 10.0}
    if random.random() < 0.5:
        changes |= {"points": [OperatingPoint(0, 0), *points], "min_hold": 0}
    return _change_first_plant(valley, **changes)


def limit_release(valley, random, horizon):
    return _change_reservoir(valley, 0, max_release=random.uniform(12, 30, horizon.periods))


def make_reservoir_cyclic(valley, random, horizon):
    return _change_reservoir(valley, -1, cyclic=True, end_min_volume=None, end_max_volume=None)


def add_valley_reserves(valley, random, horizon):
    offers = [ReserveOffer(series="up", limit=6), ReserveOffer(series="down", direction="down")]
    return evolve(valley, reserves=offers)


def add_plant_reserves(valley, random, horizon):
    offer = ReserveOffer(series="primary", direction="symmetric", output_fraction=0.2)
    valley = evolve(valley, reserve=None)
    return _change_first_plant(valley, reserves=[offer], curtailable=True, max_power=20, cost=3)


def relax_valley(valley, random, horizon):
    return evolve(valley, relax=True)


FEATURES = {
    function.__name__: function
    for function in (
        add_second_plant,
        add_bypass_plant,
        make_plant_continuous,
        limit_release,
        make_reservoir_cyclic,
        add_valley_reserves,
        add_plant_reserves,
        relax_valley,
    )
}


def sample_valley_with(feature_names, random, horizon):
    """Return a valid valley of up to three reservoirs with these `FEATURES`, or None."""
    points = random.integers(1, 4, random.integers(1, 4)).tolist()
    valley = sample_valley(random, horizon, points, pump=random.random() < 0.4)
    for name in feature_names:
        valley = FEATURES[name](valley, random, horizon)
    try:
        with warnings.catch_warnings(action="ignore"):
            build_single_unit_case(valley, horizon)
    except InfeasibleError, InputError:
        return None
    return valley


def sample_valley_prices(random, valley, horizon):
    """Return prices of shape (ports, periods) near the water values, nonnegative for reserves."""
    is_energy = np.array([[port.startswith("energy")] for port in valley.ports])
    shape = (len(valley.ports), horizon.periods)
    return np.where(is_energy, random.uniform(-10, 100, shape), random.uniform(0, 20, shape))


def compute_schedule_cost(valley, horizon, commitment, outputs):
    """Return the least cost of `outputs` with `commitment` in the MILP: infinite if infeasible."""
    formulation = valley.formulate(horizon)
    integer = formulation.integer
    if (commitment < formulation.lower[integer]).any():
        return np.inf
    if (commitment > formulation.upper[integer]).any():
        return np.inf
    problem = formulation.committed(commitment).serving(outputs)
    tolerance = np.pad(np.full(outputs.size, 1e-6), (len(formulation.row_lower), 0))
    return compute_optimal_cost(
        evolve(
            problem,
            row_lower=problem.row_lower - tolerance,
            row_upper=problem.row_upper + tolerance,
        )
    )
