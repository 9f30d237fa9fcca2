"""The conformance suite for oracles."""

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case import Horizon, Place, ThermalUnit, Unit, is_energy
from steadyprice.errors import InfeasibleError, InputError, SteadypriceError
from steadyprice.formulation import Formulation
from steadyprice.formulation.solvers import compute_optimal_cost
from steadyprice.oracles.deferral import DeferringSubproblems
from steadyprice.pipeline.parts import make_part
from steadyprice.protocols import Answers, Oracle, Pull, Query, Subproblems, port_count, values_of
from steadyprice.protocols.oracles import get_capabilities, supports_unit
from steadyprice.testing import samples
from steadyprice.testing.assertions import (
    ConformanceError,
    error_context,
    is_at_most,
    is_close,
    require_condition,
)
from steadyprice.testing.reference import ReferenceOracle


def check_oracle(
    oracle: Oracle | str,
    units: Sequence[Unit] | None = None,
    horizons: Sequence[Horizon] = samples.HORIZONS,
    *,
    exact: bool = True,
    price: float = 40.0,
) -> tuple[str, ...]:
    """Check an oracle's schedules, cuts, bounds and splices against the units' own formulations.

    The queries have zero, negative, random and alternating prices, proximal terms, MIP starts, and
    a deadline in the past. Declared and inherited capabilities are tested too: the oracle gets a
    relaxed query, its schedules are spliced, and thermal units get reserve offers and fuel curves.

    Args:
        oracle: The oracle, or its name and options.
        units: Units that it must accept, small enough for HiGHS to solve. By default, whichever it
            accepts of some thermal and storage units, which must be at least one.
        horizons: The horizons to try.
        exact: Whether the oracle must be optimal when it is allowed no gap and has no deadline.
        price: Currency per MWh, near which the units' optimal schedules change.

    Returns:
        The names of the units that were checked.
    """
    instance: Oracle = make_part("oracle", oracle)
    max_periods = max(horizon.periods for horizon in horizons)
    checked: dict[str, None] = {}
    for horizon in horizons:
        sample_units = [*samples.build_separable_units(), *samples.build_coupled_units()]
        sample_units += samples.build_switching_units() if horizon.periods == max_periods else []
        offered = sample_units if units is None else units
        with error_context(f"over {horizon.periods} periods of {horizon.hours:g} h"):
            accepted = [unit for unit in offered if supports_unit(instance, unit, horizon)]
            for unit in units or ():
                require_condition(unit in accepted, f'it declines unit "{unit.name}"')
            require_condition(accepted, "it accepts none of the sample units; pass some as `units`")
            variants = (
                _build_variants(instance, accepted, horizon)
                if horizon.periods == max_periods
                else []
            )
            for group in filter(None, (accepted, variants)):
                for batch in [group] if instance.vectorized else [[unit] for unit in group]:
                    _check_batch_with_hint(instance, batch, horizon, exact, price)
            _check_infeasibility(instance, horizon)
            checked |= dict.fromkeys(unit.name for unit in accepted)
    return tuple(checked)


def _build_variants(oracle: Oracle, units: Sequence[Unit], horizon: Horizon) -> list[Unit]:
    """Return copies of thermal `units` with the reserve offers and draws that `oracle` declares."""
    draws = get_capabilities(oracle).draws
    # The first unit of each class stands for the others.
    by_class = {type(unit): unit for unit in reversed(units) if isinstance(unit, ThermalUnit)}
    variants: list[Unit] = []
    for unit in by_class.values():
        if not unit.reserves:
            variants.append(samples.add_reserve_offers(unit))
        if draws != "none" and not unit.draws:
            variants.append(samples.add_fuel_use(unit, horizon, proportional=draws == "all"))
    return [
        unit
        for unit in variants
        if _is_valid(unit, horizon) and supports_unit(oracle, unit, horizon)
    ]


def _is_valid(unit: Unit, horizon: Horizon) -> bool:
    """Return whether the kind of `unit` accepts its fields. A subclass may forbid a feature."""
    try:
        unit.validate(Place("unit", unit.name, horizon))
    except InputError:
        return False
    return True


def _check_batch_with_hint(
    oracle: Oracle, units: Sequence[Unit], horizon: Horizon, exact: bool, price: float
) -> None:
    """Check a batch, and add the likely cause to the error message."""
    try:
        _check_batch(oracle, units, horizon, exact, price)
    except ConformanceError as error:
        hourly = evolve(horizon, hours=1.0)
        if horizon.hours != 1 and _passes_checks(oracle, units, hourly, exact, price):
            cause = "It passes with periods of 1 h, so look for a forgotten `horizon.hours`"
        elif exact and _passes_checks(oracle, units, horizon, False, price):
            cause = "If it is meant to be inexact, pass `exact=False`"
        else:
            raise
        raise ConformanceError(f"{error}. {cause}") from None


def _passes_checks(
    oracle: Oracle, units: Sequence[Unit], horizon: Horizon, exact: bool, price: float
) -> bool:
    try:
        _check_batch(oracle, units, horizon, exact, price)
    except ConformanceError, SteadypriceError:
        return False
    return True


def _check_batch(
    oracle: Oracle, units: Sequence[Unit], horizon: Horizon, exact: bool, price: float
) -> None:
    reference = ReferenceOracle().prepare(units, horizon)
    queries = dict(_generate_queries(units, horizon, price))
    subproblems = oracle.prepare(units, horizon)
    if get_capabilities(oracle).deferral:
        require_condition(oracle.vectorized, "it declares deferral=True, but is not vectorized")
        subproblems = DeferringSubproblems(
            subproblems, units, horizon, lambda _: [ReferenceOracle()]
        )
    # All queries precede all checks, to catch an oracle that overwrites its earlier output.
    answers_by_label = {
        label: subproblems.answer(copy.deepcopy(query)) for label, query in queries.items()
    }
    for label, answers in answers_by_label.items():
        with error_context(label):
            _check_shapes(answers, units, horizon)
    formulations = [unit.formulate(horizon) for unit in units]
    for label, query in queries.items():
        answers = answers_by_label[label]
        optima = reference.answer(query).bounds
        values = values_of(answers.outputs, answers.costs, query, horizon)
        cut_values = [
            values_of(other.outputs, other.costs, query, horizon)
            for other in answers_by_label.values()
        ]
        must_be_optimal = exact and query.slack == 0 and query.deadline == math.inf
        for index, unit in enumerate(units):
            with error_context(f'unit "{unit.name}", {label}'):
                magnitude = price * float(np.abs(answers.outputs[index]).sum())
                _check_schedule(formulations[index], answers, index, magnitude)
                lowest_cut = min(cut[index] for cut in cut_values)
                bound = answers.bounds[index]
                _check_values(
                    optima[index], values[index], bound, lowest_cut, must_be_optimal, magnitude
                )
    if get_capabilities(oracle).splicing:
        for index, unit in enumerate(units):
            with error_context(f'unit "{unit.name}", with the capability splicing=True'):
                _check_splices(formulations[index], list(answers_by_label.values()), index, price)
    if get_capabilities(oracle).relaxation:
        _check_relaxed(subproblems, units, horizon, queries["at mixed prices"], price)
    if not oracle.vectorized:
        label = "with a proximal term"
        repeated = oracle.prepare(units, horizon).answer(queries[label])
        require_condition(
            np.allclose(repeated.outputs, answers_by_label[label].outputs, rtol=1e-9, atol=1e-9),
            f'unit "{units[0].name}": the answer depends on earlier queries, so on the worker',
        )


def _check_relaxed(
    subproblems: Subproblems, units: Sequence[Unit], horizon: Horizon, query: Query, price: float
) -> None:
    """Check that relaxed bounds are valid, and that non-fractional solutions are feasible."""
    notes = subproblems.answer(evolve(query, prices=1.01 * query.prices, relaxed=True)).notes
    answers = subproblems.answer(evolve(query, relaxed=True, notes=notes))
    optima = ReferenceOracle().prepare(units, horizon).answer(query).bounds
    for index, unit in enumerate(units):
        with error_context(f'unit "{unit.name}", relaxed'):
            magnitude = price * float(np.abs(answers.outputs[index]).sum())
            bound = answers.bounds[index]
            optimum_text = f"the optimum {optima[index]:.9g}"
            require_condition(
                is_at_most(bound, optima[index], magnitude),
                f"the bound {bound:.9g} is above {optimum_text}",
            )
            if answers.fractional is None or not answers.fractional[index]:
                _check_schedule(unit.formulate(horizon), answers, index, magnitude)


def _generate_queries(
    units: Sequence[Unit], horizon: Horizon, price: float
) -> Iterator[tuple[str, Query]]:
    rng = np.random.default_rng(horizon.periods)
    shape = (len(units), port_count(units), horizon.periods)
    energy, reserve = np.zeros((2, *shape[:2], 1))
    for index, unit in enumerate(units):
        for port, series in enumerate(unit.ports):
            (energy if is_energy(series) else reserve)[index, port] = 1.0

    def sample_prices(mean: float) -> Floats:
        prices: Floats = energy * rng.normal(mean, 0.8, shape)
        prices += reserve * rng.normal(0.0, 0.3, shape).clip(0.0)
        return price * prices

    high_query = Query(prices=sample_prices(3.0))
    yield "at high prices", high_query
    yield "at zero prices", Query(prices=np.zeros(shape))
    yield "at negative prices", Query(prices=sample_prices(-1.0))
    yield "at mixed prices", Query(prices=sample_prices(0.8))
    high_answers = ReferenceOracle().prepare(units, horizon).answer(high_query)
    kinks = np.sort(high_answers.outputs[..., None] * rng.random((*shape, 2)))
    pull = Pull(kinks, price * horizon.hours * energy[..., None] * rng.random(kinks.shape))
    yield "with a proximal term", Query(prices=sample_prices(1.0), pull=pull)
    yield "from a poor start", Query(prices=sample_prices(0.3), starts=high_answers.commitments)
    yield "with an unlimited gap", Query(prices=sample_prices(1.0), slack=math.inf)
    for phase in (0, 2):
        alternating = np.where((np.arange(horizon.periods) + phase) % 4 < 2, 3.0, -20.0)
        yield (
            f"at alternating prices that start {'low' if phase else 'high'}",
            Query(prices=price * energy * alternating),
        )
    yield "past the deadline", Query(prices=sample_prices(1.0), deadline=0.0)


def _check_shapes(answers: Answers, units: Sequence[Unit], horizon: Horizon) -> None:
    require_condition(
        isinstance(answers, Answers), f"it returned {type(answers).__name__}, not Answers"
    )
    shape = (len(units), port_count(units), horizon.periods)
    for name, expected in (("outputs", shape), ("costs", shape[:1]), ("bounds", shape[:1])):
        values = np.asarray(getattr(answers, name))
        require_condition(
            values.shape == expected, f"{name} has shape {values.shape}; expected {expected}"
        )
        is_valid = values < np.inf if name == "bounds" else np.isfinite(values)
        require_condition(is_valid.all(), f"{name} holds NaN or infinity")
    require_condition(
        len(answers.commitments) == len(units), "there is not one commitment for each unit"
    )
    for unit, outputs in zip(units, answers.outputs, strict=True):
        require_condition(
            not outputs[len(unit.ports) :].any(), f'"{unit.name}" supplies a port it lacks'
        )


def _check_schedule(
    formulation: Formulation, answers: Answers, index: int, magnitude: float
) -> None:
    commitment = np.asarray(answers.commitments[index])
    integer = formulation.integer
    require_condition(
        commitment.shape == (integer.sum(),),
        f"the commitment has shape {commitment.shape}; expected {integer.sum()} integers",
    )
    is_integral = commitment == commitment.round()
    allowed = (
        is_integral
        & (formulation.lower[integer] <= commitment)
        & (commitment <= formulation.upper[integer])
    )
    require_condition(allowed.all(), f"the commitment {commitment} is not feasible")
    outputs = answers.outputs[index].ravel()[: formulation.outputs.shape[0]]
    fixed = formulation.committed(commitment).serving(outputs)
    tolerance = np.concatenate([np.zeros(len(formulation.row_lower)), 1e-7 * (1 + np.abs(outputs))])
    cost = compute_optimal_cost(
        evolve(fixed, row_lower=fixed.row_lower - tolerance, row_upper=fixed.row_upper + tolerance)
    )
    require_condition(
        cost < np.inf, f"the outputs {outputs} are not feasible with commitment {commitment}"
    )
    reported_cost = answers.costs[index]
    require_condition(
        is_at_most(cost, reported_cost, magnitude),
        f"the cost is given as {reported_cost:.9g}, but is {cost:.9g}",
    )


def _check_splices(
    formulation: Formulation, all_answers: list[Answers], index: int, price: float
) -> None:
    tested: set[bytes] = set()
    for first, second in combinations(all_answers, 2):
        if first.seams is None or second.seams is None:
            continue
        magnitude = price * float(
            np.abs(first.outputs[index]).sum() + np.abs(second.outputs[index]).sum()
        )
        total = float(first.seams.costs[index].sum())
        require_condition(
            is_close(total, first.costs[index], magnitude), "its costs by period do not add up"
        )
        for period in np.flatnonzero(first.seams.states[index] == second.seams.states[index]):
            is_from_first = np.arange(first.outputs.shape[2]) <= period
            commitments = first.commitments[index], second.commitments[index]
            spliced = Answers(
                outputs=np.where(is_from_first, first.outputs[index], second.outputs[index])[None],
                costs=np.where(is_from_first, first.seams.costs, second.seams.costs)[[index]].sum(
                    axis=1
                ),
                bounds=np.full(1, -np.inf),
                commitments=[np.where(np.resize(is_from_first, len(commitments[0])), *commitments)],
            )
            # Many splices are the same schedule, and each test is an LP.
            key = spliced.outputs.tobytes() + spliced.commitments[0].tobytes()
            if key in tested:
                continue
            tested.add(key)
            with error_context(f"two schedules joined after period {period + 1}"):
                _check_schedule(formulation, spliced, 0, magnitude)


def _check_values(
    optimum: float,
    value: float,
    bound: float,
    lowest_cut: float,
    must_be_optimal: bool,
    magnitude: float,
) -> None:
    optimum_text = f"the optimum {optimum:.9g}"
    require_condition(
        is_at_most(optimum, lowest_cut, magnitude),
        f"a cut from one of its answers violates the subgradient inequality: "
        f"it gives {lowest_cut:.9g}, below {optimum_text}",
    )
    require_condition(
        is_at_most(bound, optimum, magnitude), f"the bound {bound:.9g} is above {optimum_text}"
    )
    if must_be_optimal:
        require_condition(
            is_close(value, optimum, magnitude) and is_close(bound, optimum, magnitude),
            f"the value {value:.9g} and the bound {bound:.9g} should both be {optimum_text}",
        )


def _check_infeasibility(oracle: Oracle, horizon: Horizon) -> None:
    unit = samples.build_infeasible_unit()
    if not oracle.accepts(unit, horizon):
        return
    query = Query(prices=np.zeros((1, len(unit.ports), horizon.periods)))
    try:
        oracle.prepare([unit], horizon).answer(query)
    except InfeasibleError as error:
        require_condition(unit.name in str(error), "its InfeasibleError does not name the unit")
    else:
        raise ConformanceError("it answers for a unit that has no feasible schedule")
