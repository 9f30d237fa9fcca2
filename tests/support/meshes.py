"""Small random meshed networks with outages, and their shift factors by dense algebra."""

import itertools

import numpy as np
from attrs import evolve

from steadyprice.case import (
    Balance,
    Case,
    Crossing,
    Horizon,
    Interface,
    Line,
    Link,
    Mismatch,
    Network,
    Outage,
)
from support.markets import build_thermal_unit

PERIODS = 2
_SHEDDING = Mismatch(shortage_cost=400, surplus_cost=300)


def build_random_mesh(seed, *, convex=False):
    """One or two rings with chords, a spur, links, and limits of every kind.

    Every bus may shed or spill, and no hard limit is below what the phase shifts drive, so the
    case is feasible.
    """
    random = np.random.default_rng(seed)
    sizes = [random.integers(3, 6), *[3] * random.integers(2)]
    rings = [[f"{'ab'[ring]}{bus}" for bus in range(size)] for ring, size in enumerate(sizes)]
    pairs = [pair for ring in rings for pair in itertools.pairwise([*ring, ring[0]])]
    pairs += [tuple(map(str, random.choice(rings[0], 2, replace=False))) for _ in range(2)]
    meshed = [_build_line(f"L{number}", *pair, random) for number, pair in enumerate(pairs)]
    buses = [*itertools.chain(*rings), "spur"]
    network = Network(
        lines=[*meshed, _build_line("radial", "a0", "spur", random)],
        links=[Link(name="K", source="a1", target=rings[-1][2], max_flow=15, efficiency=0.9)],
        interfaces=[_build_interface(f"I{number}", meshed, random) for number in range(2)],
        outages=[
            Outage(name=f"no {line.name}", line=line.name)
            for line in meshed
            if random.random() < 0.7
        ],
    )
    units = [
        build_thermal_unit(
            f"G{bus}",
            random.uniform(50, 150),
            random.uniform(5, 80),
            min_output=0 if convex else random.uniform(0, 30),
            no_load=0 if convex else random.uniform(0, 600),
            bus=bus,
        )
        for bus in buses
    ]
    balances = [
        Balance(f"energy:{bus}", random.uniform(0, 80, PERIODS), _SHEDDING) for bus in buses
    ]
    horizon = Horizon(PERIODS, (1.0, 0.5)[seed % 2])
    return Case(horizon=horizon, balances=balances, units=units, network=network)


def _keep_with_probability(value, probability, random):
    return value if random.random() < probability else None


def _build_line(name, source, target, random):
    line = Line(
        name=name,
        source=source,
        target=target,
        susceptance=random.uniform(40, 200),
        limit=_keep_with_probability(random.uniform(20, 50, PERIODS), 0.8, random),
        overload_cost=_keep_with_probability(random.uniform(2, 40), 0.4, random),
        emergency_limit=_keep_with_probability(random.uniform(20, 60, PERIODS), 0.6, random),
        monitored=bool(random.random() < 0.85),
        emergency_cost=_keep_with_probability(random.uniform(1, 20, PERIODS), 0.3, random),
    )
    shifts = name in ("L0", "L3")
    return evolve(line, phase_shift=random.uniform(-2, 2, PERIODS)) if shifts else line


def _build_interface(name, lines, random):
    crossed = random.choice(len(lines), 2, replace=False)
    return Interface(
        name=name,
        crossings=[Crossing(lines[k].name, random.choice([1, -1, 0.5])) for k in crossed],
        min_flow=_keep_with_probability(-random.uniform(20, 40), 0.7, random),
        max_flow=_keep_with_probability(random.uniform(20, 40, PERIODS), 0.7, random),
        overload_cost=_keep_with_probability(random.uniform(2, 30), 0.5, random),
    )


def compute_shift_factors(case, lost=None):
    """The MW on each line for each MW put in at each bus, from a dense inverse without a line."""
    lines = [line for line in case.network.lines if line.name != lost]
    incidence = np.zeros((len(lines), len(case.series)))
    for row, line in zip(incidence, lines, strict=True):
        row[case.rows_of([f"energy:{line.source}", f"energy:{line.target}"])] = 1, -1
    weighted = np.array([[line.susceptance] for line in lines]) * incidence
    factors = weighted @ np.linalg.pinv(incidence.T @ weighted, 1e-10)
    return dict(zip((line.name for line in lines), factors, strict=True))
