"""The conformance suites for kinds of unit and of coupling."""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from attrs import evolve

from steadyprice.api.solve import solve
from steadyprice.arrays import Floats
from steadyprice.case import Audit, Balance, Case, Coupling, Horizon, Unit, is_energy
from steadyprice.case.units.base import has_audit
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import subtract_revenue
from steadyprice.formulation.solvers import compute_optimal_cost, solve_to_optimality
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.validation import validate_audit, validate_coupling, validate_unit
from steadyprice.reading import read_case, write_case
from steadyprice.settlement.audit import solve_with_fixed_series
from steadyprice.testing import samples
from steadyprice.testing.assertions import error_context, is_at_most, is_close, require_condition
from steadyprice.testing.reference import ReferenceOracle, compute_optimum

type Schedule = Mapping[str, Floats]

_OUTPUT_TOLERANCE_MW = 1e-4


def check_unit(
    unit: Unit,
    horizons: Sequence[Horizon] = samples.HORIZONS,
    *,
    audited: bool = True,
    stored: bool = True,
    price: float = 40.0,
) -> None:
    """Check that a unit's ports, formulation, audit and offers describe the same schedules.

    The best schedules at many prices must pass the audit with the same cost and outputs. Perturbed
    copies of them may pass only if the formulation allows them too.

    Args:
        unit: Small enough for HiGHS to solve, and with constraints that can bind.
        horizons: The horizons to try. Pass its own if it has a value for each period.
        audited: Whether its kind is meant to have an `audit`.
        stored: Whether it must come back unchanged from JSON and from CSV tables.
        price: Currency per MWh, near which its optimal schedule changes.
    """
    for horizon in horizons:
        with error_context(
            f'unit "{unit.name}" over {horizon.periods} periods of {horizon.hours:g} h'
        ):
            validate_unit(unit, horizon)
            case = _build_single_unit_case(unit, horizon)
            formulation = unit.formulate(horizon)
            shape = len(unit.ports), horizon.periods
            _check_ports(unit, case)
            solutions = _solve_at_prices(
                formulation, _generate_prices(shape, price * horizon.hours), horizon
            )
            _check_offers(unit, formulation, solutions, horizon, price)
            _check_unit_audit(unit, formulation, solutions, horizon, audited)
            if stored:
                _check_round_trips(case)


def check_coupling(coupling: Coupling, case: Case, *, stored: bool = True) -> None:
    """Check that a coupling's formulation and audit agree, and that a case with it is priced right.

    Args:
        coupling: The coupling.
        case: A small case with the series that it couples, with or without the coupling itself.
            Give it periods of other than one hour, and costs for which the coupling matters.
        stored: Whether it must come back unchanged from JSON and from CSV tables.
    """
    with error_context(coupling.describe()):
        if coupling not in case.all_couplings:
            case = evolve(case, couplings=(*case.couplings, coupling))
        validate_coupling(coupling, case)
        formulation = coupling.formulate(case)
        shape = case.demand.shape
        # A coupling may be unbounded at some prices, so its outputs get a box.
        max_output = 10 * (1 + np.abs(case.demand).sum(axis=0).max())
        bounded = _bound_outputs(formulation, max_output)
        solutions = _solve_at_prices(
            bounded, _generate_prices(shape, 40 * case.horizon.hours), case.horizon
        )
        _check_audit(
            formulation,
            solutions,
            lambda flows: validate_audit(coupling, coupling.audit(flows, case), shape),
        )
        if stored:
            _check_round_trips(case)
        result = solve(case, Pipeline(oracles=[ReferenceOracle()], workers=1))
        require_condition(
            result.status == "converged", f"pricing the case ended with {result.status}"
        )
        bound = result.bound or 0.0
        optimal_cost = compute_optimum(case)
        require_condition(
            is_at_most(bound, optimal_cost),
            f"the bound {bound:.9g} is above the optimum {optimal_cost:.9g}",
        )


def _build_single_unit_case(unit: Unit, horizon: Horizon) -> Case:
    names = unit.ports if any(map(is_energy, unit.ports)) else ("energy", *unit.ports)
    return Case(horizon=horizon, balances=[Balance(name, 0.0) for name in names], units=[unit])


def _bound_outputs(formulation: Formulation, max_output: float) -> Formulation:
    served = formulation.serving(np.zeros(formulation.outputs.shape[0]))
    tolerance = np.append(
        np.zeros(len(formulation.row_lower)), np.full(formulation.outputs.shape[0], max_output)
    )
    return evolve(
        served, row_lower=served.row_lower - tolerance, row_upper=served.row_upper + tolerance
    )


def _check_ports(unit: Unit, case: Case) -> None:
    energy = list(map(is_energy, unit.ports))
    require_condition(
        energy == sorted(energy, reverse=True), f"energy must come first in {unit.ports}"
    )
    require_condition(
        set(unit.optional_ports()) <= set(unit.ports), "it has an optional port that it lacks"
    )
    require_condition(
        case.units[0].likeness() == unit.likeness(), "its likeness changes from call to call"
    )
    if "<locals>" not in type(unit).__qualname__:
        require_condition(
            pickle.loads(pickle.dumps(unit)) == unit, "it changes when it is pickled for a worker"
        )


def _generate_prices(shape: tuple[int, ...], scale: float) -> Iterator[Floats]:
    """Yield prices in currency per MW: flat, alternating and random."""
    rng = np.random.default_rng(shape[-1])
    periods = np.arange(shape[-1])
    for level in (0.0, 5.0, -5.0, np.where(periods % 4 < 2, 5.0, -9.0), 6.0 - 15 * (periods % 2)):
        yield scale * level * rng.uniform(0.9, 1.1, shape)
    for deviation in (0.5, 1.0, 2.0, 5.0, 20.0):
        yield scale * rng.normal(0.8, deviation, shape)


def _solve_at_prices(
    formulation: Formulation, prices: Iterator[Floats], horizon: Horizon
) -> list[Floats]:
    for name, series in formulation.series.items():
        require_condition(
            len(series) == horizon.periods, f'the series "{name}" has {len(series)} values'
        )
    solutions = []
    for price_vector in prices:
        values = solve_to_optimality(subtract_revenue(formulation, price_vector))
        require_condition(
            values is not None, "its formulation is infeasible, or unbounded at some prices"
        )
        solutions += [] if values is None else [values]
    return solutions


def _check_offers(
    unit: Unit, formulation: Formulation, solutions: list[Floats], horizon: Horizon, price: float
) -> None:
    if (offers := unit.offers(horizon)) is None:
        require_condition(not unit.exact, "it is exact, but has no offers")
        return
    costs, min_outputs, max_outputs = (
        np.reshape([horizon.spread(getattr(offer, key)) for offer in offers], (-1, horizon.periods))
        for key in ("price", "least", "most")
    )
    for values in solutions:
        outputs = (formulation.outputs @ values).reshape(-1, horizon.periods)
        power = outputs[list(map(is_energy, unit.ports))].sum(axis=0)
        violation = np.maximum(min_outputs.sum(axis=0) - power, power - max_outputs.sum(axis=0))
        require_condition(
            violation.max() <= _OUTPUT_TOLERANCE_MW, f"its offers do not cover the output {power}"
        )
    for prices in _generate_prices((1, horizon.periods), price) if unit.exact else ():
        offer_value = (
            horizon.hours
            * np.minimum((costs - prices) * min_outputs, (costs - prices) * max_outputs).sum()
        )
        value = compute_optimal_cost(subtract_revenue(formulation, horizon.hours * prices))
        require_condition(
            is_close(offer_value, value), f"its offers are worth {offer_value:.9g}, not {value:.9g}"
        )


def _check_unit_audit(
    unit: Unit, formulation: Formulation, solutions: list[Floats], horizon: Horizon, audited: bool
) -> None:
    def run_audit(schedule: Schedule) -> Audit:
        audit = unit.audit(schedule, horizon)
        require_condition(audit, "it has no audit; if that is meant, pass `audited=False`")
        assert audit is not None
        return validate_audit(unit, audit, (len(unit.ports), horizon.periods))

    if audited or has_audit(unit):
        _check_audit(formulation, solutions, run_audit)


def _check_audit(
    formulation: Formulation, solutions: list[Floats], run_audit: Callable[[Schedule], Audit]
) -> None:
    schedules = [formulation.schedule_of(values) for values in solutions]
    for values, schedule in zip(solutions, schedules, strict=True):
        with error_context(f"for the schedule {_format_schedule(schedule)}"):
            audit = run_audit(schedule)
            for violation in audit.violations:
                require_condition(
                    False, f"the formulation allows it, but the audit says: {violation}"
                )
            _check_agreement(formulation, values, audit)
    for perturbed in _perturb_schedules(schedules):
        if not (audit := run_audit(perturbed)).violations:
            with error_context(f"for the schedule {_format_schedule(perturbed)}"):
                feasible_values = solve_with_fixed_series(formulation, perturbed)
                require_condition(
                    feasible_values is not None, "the audit passes it, but the formulation does not"
                )
                assert feasible_values is not None
                _check_agreement(formulation, feasible_values, audit)
    if formulation.series:
        try:
            require_condition(
                run_audit({}).violations, "the audit passes a schedule that has no series"
            )
        except KeyError:
            require_condition(
                False, "the audit fails on a missing series; read them with `Auditor.series`"
            )


def _check_agreement(formulation: Formulation, values: Floats, audit: Audit) -> None:
    outputs = formulation.outputs @ values
    cost = formulation.cost_of(values)
    require_condition(
        np.allclose(np.ravel(audit.outputs), outputs, rtol=1e-6, atol=_OUTPUT_TOLERANCE_MW),
        f"the audit gives the outputs {np.ravel(audit.outputs)}, and the formulation {outputs}",
    )
    require_condition(
        is_close(audit.cost, cost, 100 * np.abs(formulation.cost).sum() * _OUTPUT_TOLERANCE_MW),
        f"the audit gives the cost {audit.cost:.9g}, and the formulation {cost:.9g}",
    )


def _perturb_schedules(schedules: list[dict[str, Floats]]) -> Iterator[Schedule]:
    """Yield schedules that are scaled, averaged, spliced, or with one series changed."""
    for first, second in pairwise(schedules):
        yield {name: 1.5 * values for name, values in first.items()}
        yield {name: (first[name] + second[name]) / 2 for name in first}
        yield {name: np.maximum(first[name], second[name]) for name in first}
        for block_length in (1, 2):
            yield {
                name: np.where(np.arange(len(values)) // block_length % 2, values, second[name])
                for name, values in first.items()
            }
        for name, values in first.items():
            yield from (first | {name: changed} for changed in (1.2 * values, values - 1))


def _format_schedule(schedule: Schedule) -> str:
    return ", ".join(f"{name}={values.round(4).tolist()}" for name, values in schedule.items())


def _check_round_trips(case: Case) -> None:
    for format_name, name in (("JSON", "case.json"), ("CSV tables", "tables")):
        hint = "pass `stored=False` if files need not hold it"
        with (
            error_context(f"in {format_name} ({hint})"),
            tempfile.TemporaryDirectory() as directory,
        ):
            write_case(case, Path(directory, name))
            restored = read_case(Path(directory, name))
            for before, after in zip(
                (*case.units, *case.all_couplings),
                (*restored.units, *restored.all_couplings),
                strict=True,
            ):
                require_condition(before == after, f"{before!r} comes back as {after!r}")
