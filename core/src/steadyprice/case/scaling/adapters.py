"""Scaling units and couplings whose fields have unknown dimensions, such as those of plugins.

The wrapped object keeps the user's units of measure, and so do the named series of its schedule.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import is_energy
from steadyprice.case.coupling import Coupling
from steadyprice.case.horizon import Horizon
from steadyprice.case.scaling.factors import Scaling, get_original_case
from steadyprice.case.units.base import Change, Offer, Reasons, Unit, has_audit
from steadyprice.case.units.draws import get_draws
from steadyprice.case.verification import Audit, AuditedSeries, weight_audit
from steadyprice.formulation import Formulation
from steadyprice.formulation.equilibration import scale_formulation

if TYPE_CHECKING:
    from steadyprice.case.case import Case


def wrap_unit(unit: Unit, scaling: Scaling) -> ScaledUnit:
    """Return an adapter that has an `audit` method of its own only if the unit has one."""
    kind = _AuditedScaledUnit if has_audit(unit) else ScaledUnit
    return kind(name=unit.name, carrier=unit.carrier, original=unit, scaling=scaling)


@frozen(kw_only=True)
class ScaledUnit(Unit):
    """A unit of any kind, with its outputs and its cost in the scaled units of measure."""

    original: Unit
    scaling: Scaling

    @property
    def exact(self) -> bool:  # type: ignore[override]
        """Whether the offers of the original describe it exactly."""
        return self.original.exact

    @property
    def ports(self) -> tuple[str, ...]:
        """The ports of the original."""
        return self.original.ports

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the equilibrated formulation of the original."""
        factors = self.scaling.get_factors(self.ports)
        return scale_formulation(self.original.formulate(horizon), factors, self.scaling.money)

    def offers(self, horizon: Horizon) -> tuple[Offer, ...] | None:
        """Return the converted offers, unless draws on buses make them incomplete."""
        offers = self.original.offers(horizon)
        if offers is None or any(is_energy(draw.series) for draw in get_draws(self.original)):
            return None
        amount = self.scaling.get_factor(self.ports[0])
        currency_factor = self.scaling.money
        return tuple(
            Offer(
                price=horizon.spread(offer.price) * amount / currency_factor,
                least=horizon.spread(offer.least) / amount,
                most=horizon.spread(offer.most) / amount,
                start_cost=offer.start_cost and offer.start_cost / currency_factor,
            )
            for offer in offers
        )

    def is_linear(self) -> bool:
        """Return whether the original is linear."""
        return self.original.is_linear()

    def likeness(self) -> Hashable:
        """Return a key that only the adapters of identical units share."""
        key = self.original.likeness()
        return None if key is None else (ScaledUnit, key)

    def optional_ports(self) -> tuple[str, ...]:
        """Return the optional ports of the original."""
        return self.original.optional_ports()

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions of the original."""
        return self.original.extensions()

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        """Return the reasons of the original, with the costs converted."""
        outputs = change.outputs.copy()
        outputs[:, : len(self.ports)] *= self.scaling.get_factors(self.ports)
        reasons = self.original.give_reasons(evolve(change, outputs=outputs), horizon)
        currency_factor = self.scaling.money
        return evolve(
            reasons,
            running={name: costs / currency_factor for name, costs in reasons.running.items()},
            lumps={name: cost / currency_factor for name, cost in reasons.lumps.items()},
        )

    def why_infeasible(self, horizon: Horizon) -> str | None:
        """Return the diagnosis of the original."""
        return self.original.why_infeasible(horizon)


@frozen(kw_only=True)
class _AuditedScaledUnit(ScaledUnit):
    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit | None:
        series = AuditedSeries(schedule, tolerance_factor=self.scaling.get_factor(self.ports[0]))
        audit = self.original.audit(series, horizon)
        return audit and _scale_audit(audit, self.ports, self.scaling)


@frozen(kw_only=True)
class ScaledCoupling(Coupling):
    """A coupling of any kind, with its outputs and its cost in the scaled units of measure."""

    original: Coupling
    scaling: Scaling

    @property
    def prefix(self) -> str:
        """The prefix of the original."""
        return self.original.prefix

    def formulate(self, case: Case) -> Formulation:
        """Return the equilibrated formulation of the original."""
        formulation = self.original.formulate(get_original_case(case))
        factors = self.scaling.get_factors(case.series)
        return scale_formulation(formulation, factors, self.scaling.money)

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Return the converted audit of the original."""
        series = AuditedSeries(flows, tolerance_factor=self.scaling.power)
        audit = self.original.audit(series, get_original_case(case))
        return _scale_audit(audit, case.series, self.scaling)

    def why_infeasible(self, runaway: Floats, case: Case) -> str | None:
        """Return the diagnosis of the original."""
        return self.original.why_infeasible(runaway, get_original_case(case))

    def describe(self) -> str:
        """Name the original in a message."""
        return self.original.describe()


def _scale_audit(audit: Audit, ports: Sequence[str], scaling: Scaling) -> Audit:
    outputs = np.asarray(audit.outputs) / scaling.get_factors(ports)
    return evolve(weight_audit(audit, 1 / scaling.money), outputs=outputs)
