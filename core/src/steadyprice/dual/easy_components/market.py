"""The easy components of a case: mismatch costs, `exact` and linear units, and couplings."""

import numpy as np
from attrs import evolve

from steadyprice.case import Case, Offer, Profile, Unit
from steadyprice.case.balance import MismatchBand
from steadyprice.case.units.draws import get_draws
from steadyprice.dual.easy_components.terms import (
    EasyTerm,
    LinearProgramTerm,
    SeparableTerm,
    is_feasible,
)
from steadyprice.dual.master.problem import Scale
from steadyprice.errors import InfeasibleError, PluginError
from steadyprice.formulation import Formulation, join
from steadyprice.formulation.coo import CooMatrix


def build_market_terms(case: Case, scale: Scale) -> list[EasyTerm]:
    """Return the separable term, followed by the terms of the couplings other than lines."""
    formulations_with_draws = [
        _formulate_unit(unit, case) for unit in case.units if unit.exact and get_draws(unit)
    ]
    separable = (
        join([_formulate_bands(case), *formulations_with_draws])
        if formulations_with_draws
        else _formulate_bands(case)
    )
    return [_build_term(separable, case, scale), *build_coupling_terms(case, scale)]


def list_separable_blocks(
    case: Case,
) -> list[tuple[int, MismatchBand | Unit | list[tuple[Unit, Offer]]]]:
    """Return the size and the origin of each block of variables in the separable term."""
    periods = case.horizon.periods
    units_with_draws = [unit for unit in case.units if unit.exact and get_draws(unit)]
    return [
        *((periods, band) for balance in case.balances for band in balance.bands()),
        *((periods, offers) for offers in _group_offers(case).values()),
        *((unit.formulate(case.horizon).size, unit) for unit in units_with_draws),
    ]


def build_coupling_terms(case: Case, scale: Scale) -> list[EasyTerm]:
    """Return the terms of the couplings, other than the lines."""
    terms: list[EasyTerm] = []
    for coupling in case.all_couplings:
        formulation = coupling.labelled(coupling.beside_grid(case))
        if formulation.integer.any() or formulation.cones or formulation.quadratic.any():
            raise PluginError(f"{coupling.describe()} must be formulated as an LP")
        if len(formulation.row_lower) and not is_feasible(formulation):
            raise InfeasibleError(f"the limits of {coupling.describe()} contradict each other")
        if formulation.size:
            terms.append(_build_term(formulation, case, scale))
            terms[-1].name = coupling.describe()
    return terms


def build_linear_unit_term(units: list[Unit], case: Case, scale: Scale) -> LinearProgramTerm:
    """Return the term of linear `units`, with one block for each."""
    horizon = case.horizon
    blocks = [_formulate_unit(unit, case) for unit in units]
    term = LinearProgramTerm([evolve(block, series={}) for block in blocks], scale, horizon.hours)
    if term.formulation.integer.any():
        raise PluginError("a unit whose is_linear() returns True has integer variables")
    if not is_feasible(term.formulation):
        for unit, block in zip(units, blocks, strict=True):
            if not is_feasible(block):
                reason = unit.why_infeasible(horizon) or "its limits contradict each other"
                raise InfeasibleError(f'unit "{unit.name}" has no feasible schedule: {reason}')
    return term


def _formulate_unit(unit: Unit, case: Case) -> Formulation:
    shape = (len(case.series), case.horizon.periods)
    return unit.formulate(case.horizon).placed(case.rows_of(unit.ports), shape)


def _build_term(formulation: Formulation, case: Case, scale: Scale) -> EasyTerm:
    hours = case.horizon.hours
    if len(formulation.row_lower):
        return LinearProgramTerm([formulation], scale, hours)
    return SeparableTerm(formulation, scale, hours)


def _formulate_bands(case: Case) -> Formulation:
    """Formulate the mismatch bands, and the grouped offers of `exact` units without draws."""
    horizon = case.horizon
    bands = [(row, band) for row, balance in enumerate(case.balances) for band in balance.bands()]
    # The first axis holds the sign, linear cost, quadratic cost, lower bound and upper bound.
    band_data = np.zeros((5, len(bands), horizon.periods))
    for index, (_, band) in enumerate(bands):
        band_data[0, index] = band.sign
        band_data[1, index] = band.cost
        band_data[2, index] = band.quadratic
        band_data[4, index] = np.inf if band.width is None else band.width
    offer_groups = _group_offers(case)
    offer_data = np.zeros((5, len(offer_groups), horizon.periods))
    for index, ((_, price), offers) in enumerate(offer_groups.items()):
        offer_data[0, index] = 1.0
        offer_data[1, index] = price
        for _, offer in offers:
            offer_data[3:, index] += horizon.spread(offer.least), horizon.spread(offer.most)
    signs, costs, quadratic, lower, upper = np.concatenate([band_data, offer_data], axis=1).reshape(
        5, -1
    )
    series = np.array([*(row for row, _ in bands), *(row for row, _ in offer_groups)], np.intp)
    rows = (series[:, None] * horizon.periods + np.arange(horizon.periods)).ravel()
    return Formulation(
        cost=horizon.hours * costs,
        quadratic=horizon.hours * quadratic,
        lower=lower,
        upper=upper,
        integer=np.zeros(len(rows), bool),
        matrix=CooMatrix(rows[:0], rows[:0], np.empty(0), (0, len(rows))),
        row_lower=np.empty(0),
        row_upper=np.empty(0),
        outputs=CooMatrix(rows, np.arange(len(rows)), signs, (case.demand.size, len(rows))),
    )


def _group_offers(case: Case) -> dict[tuple[int, Profile], list[tuple[Unit, Offer]]]:
    """Group the offers of `exact` units without draws by series index and price."""
    offer_groups: dict[tuple[int, Profile], list[tuple[Unit, Offer]]] = {}
    for unit in case.units:
        if unit.exact and not get_draws(unit):
            for offer in _get_exact_offers(unit, case):
                key = (case.rows_of(unit.ports)[0], offer.price)
                offer_groups.setdefault(key, []).append((unit, offer))
    return offer_groups


def _get_exact_offers(unit: Unit, case: Case) -> tuple[Offer, ...]:
    offers = unit.offers(case.horizon)
    if not offers or len(unit.ports) != 1 or case.rows_of(unit.ports)[0] < 0:
        problem = (
            "has no offers" if not offers else "does not supply exactly one series of the case"
        )
        raise PluginError(
            f'unit "{unit.name}": its kind {type(unit).__name__} sets exact = True but {problem}. '
            "An exact unit is priced by its offers alone; give it some, or leave exact false"
        )
    return offers
