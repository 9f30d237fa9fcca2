"""Validating what plugins return, so that an error names the plugin that caused it.

The output of oracles and masters is validated where they are called.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from steadyprice.case import Audit, Case, Coupling, Horizon, Offer, Unit
from steadyprice.case.case import list_scenarios
from steadyprice.errors import PluginError
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import get_constraint_coo, get_output_coo
from steadyprice.pipeline.parts import label_part
from steadyprice.pipeline.registry import FIRST_PARTY
from steadyprice.protocols import Conjugate, Constrained, Formulated, Recovered, RecoveryProblem

type Shape = tuple[int, ...]

_FIRST_PARTY_MODULES = {"steadyprice", *(package.replace("-", "_") for package in FIRST_PARTY)}


def is_scale_invariant(part: object) -> bool:
    """Return whether an oracle or a recovery may get the normalized case instead of the user's.

    Another plugin's part may hold data in MW or money, so it must set `scale_invariant` to true.
    """
    return bool(getattr(part, "scale_invariant", not _is_third_party(type(part))))


def validate_plugin_records(case: Case) -> None:
    """Validate each third-party coupling, and one third-party unit per class and port count."""
    case = list_scenarios(case)[0]
    classes = {
        unit_class for unit_class in set(map(type, case.units)) if _is_third_party(unit_class)
    }
    samples = {(type(unit), len(unit.ports)): unit for unit in case.units if type(unit) in classes}
    for unit in samples.values():
        validate_unit(unit, case.horizon)
    for coupling in (coupling for coupling in case.couplings if _is_third_party(type(coupling))):
        validate_coupling(coupling, case)


def validate_unit(unit: Unit, horizon: Horizon) -> None:
    """Check a unit's ports, offers and formulation."""
    label = _describe_record(unit)
    ports = unit.ports
    if isinstance(ports, str) or not 0 < len(set(ports)) == len(ports):
        raise PluginError(f"{label} has the ports {ports!r}; expected a tuple of distinct series")
    for offer in _call_plugin(label, unit.offers, horizon) or ():
        if not isinstance(offer, Offer):
            raise PluginError(f"{label} offers {offer!r:.40}; expected a tuple of Offer")
        for name in ("price", "least", "most"):
            if np.size(getattr(offer, name)) != 1:
                _require_shape(
                    label, f"an offer's {name}", getattr(offer, name), (horizon.periods,)
                )
    try:
        formulation = _call_plugin(label, unit.formulate, horizon)
    except PluginError:
        raise
    except Exception:
        return  # A unit with an oracle of its own is priced without a formulation.
    _validate_formulation(label, formulation, (len(ports), horizon.periods))


def validate_coupling(coupling: Coupling, case: Case) -> None:
    """Check a coupling's formulation."""
    label = _describe_record(coupling)
    _validate_formulation(
        label, _call_plugin(label, coupling.formulate, case), case.demand.shape, convex=True
    )


def validate_audit(owner: Unit | Coupling, audit: Audit, shape: Shape) -> Audit:
    """Return `audit`, after checking that it has a scalar cost and outputs of `shape`."""
    if _is_third_party(type(owner)):
        label = _describe_record(owner)
        if not isinstance(audit, Audit):
            raise PluginError(f"{label} returned {type(audit).__name__} from audit; expected Audit")
        _require_shape(label, "an audit's outputs", audit.outputs, shape)
        _require_shape(label, "an audit's cost", audit.cost, ())
    return audit


def validate_penalty(stabilizer: object, penalty: Any, shape: Shape) -> None:
    """Call each method of a third-party penalty once, at prices of `shape`."""
    if not (_is_third_party(type(stabilizer)) or _is_third_party(type(penalty))):
        return
    label = f"the penalty of {label_part('stabilizer', stabilizer)}"
    prices = np.zeros(shape)
    if missing := [name for name in ("value", "subgradient") if not hasattr(penalty, name)]:
        raise PluginError(f"{label} lacks {', '.join(missing)}")
    is_formulated = isinstance(penalty, Formulated)
    if is_formulated:
        ports = (math.prod(shape[:-1]), shape[-1])
        _validate_formulation(label, _call_plugin(label, penalty.formulate), ports, convex=True)
    if isinstance(penalty, Constrained):
        _require_shape(
            label, "admitted prices", prices := _call_plugin(label, penalty.admit, prices), shape
        )
    _require_shape(label, "a value", value := _call_plugin(label, penalty.value, prices), ())
    if math.isnan(value):
        raise PluginError(f"{label} has the value NaN")
    if not is_formulated:
        _require_shape(
            label, "a subgradient", _call_plugin(label, penalty.subgradient, prices), shape
        )
    if isinstance(penalty, Conjugate):
        shift = _call_plugin(label, penalty.conjugate_prox, np.zeros(shape), 1.0)
        _require_shape(label, "a proximal step", shift, shape)
        _require_shape(label, "a conjugate", _call_plugin(label, penalty.conjugate, shift), ())


def validate_recovered(recovery: object, recovered: Recovered, problem: RecoveryProblem) -> None:
    """Check the shapes of a recovery's schedule. Verification reports missing series."""
    label = label_part("recovery", recovery)
    periods = (problem.case.horizon.periods,)
    if not isinstance(recovered, Recovered):
        raise PluginError(f"{label} returned {type(recovered).__name__}; expected Recovered")
    if recovered.stabilized is not None:
        validate_recovered(recovery, recovered.stabilized, problem)
    if recovered.shifts is not None:
        shapes = [np.shape(shift) for shift in recovered.shifts]
        expected = [problem.prices[row].shape for row, _ in problem.penalties]
        if shapes != expected:
            raise PluginError(f"{label} returned shifts of shapes {shapes}; expected {expected}")
    if not _is_third_party(type(recovery)):
        return
    if not isinstance(recovered.units, Mapping):
        raise PluginError(f"{label} returned units that are no mapping from names to schedules")
    unit_names = [unit.name for unit in problem.case.units if not _is_third_party(type(unit))]
    owners = {f'unit "{name}"': recovered.units.get(name, {}) for name in unit_names}
    for owner, series in (owners | {"the flows": recovered.flows}).items():
        if not isinstance(series, Mapping):
            raise PluginError(f"{label} returned no mapping from names to series for {owner}")
        for name, values in series.items():
            _require_shape(label, f'"{name}" of {owner}', values, periods)
    if recovered.commitments is not None:
        counts = len(recovered.commitments), len(problem.units)
        if counts[0] != counts[1]:
            raise PluginError(f"{label} returned {counts[0]} commitments; expected {counts[1]}")
        for unit, commitment in zip(problem.units, recovered.commitments, strict=True):
            integer_count = int(unit.formulate(problem.case.horizon).integer.sum())
            _require_shape(
                label, f'the commitment of unit "{unit.name}"', commitment, (integer_count,)
            )


def _validate_formulation(
    label: str, formulation: object, shape: Shape, *, convex: bool = False
) -> None:
    if not isinstance(formulation, Formulation):
        kind = type(formulation).__name__
        raise PluginError(f"{label} returned {kind} from formulate; expected Formulation")
    (ports, periods) = shape
    outputs = get_output_coo(formulation)
    rows = get_constraint_coo(formulation)
    if outputs.shape[0] != ports * periods:
        raise PluginError(
            f"{label} has a formulation with {outputs.shape[0]} outputs; expected "
            f"{ports * periods}: "
            f"one for each of {periods} periods in each of {ports} series"
        )
    for name in ("quadratic", "lower", "upper", "integer"):
        _require_shape(
            label, f"a formulation's {name}", getattr(formulation, name), (formulation.size,)
        )
    for name in ("row_lower", "row_upper"):
        _require_shape(label, f"a formulation's {name}", getattr(formulation, name), rows.shape[:1])
    if convex and formulation.integer.any():
        raise PluginError(f"{label} has a formulation with integer variables, so it is not convex")


def _require_shape(label: str, subject: str, value: Any, shape: Shape) -> None:
    try:
        actual = "None" if value is None else f"of shape {np.asarray(value, float).shape}"
    except TypeError, ValueError:
        actual = "as no array of numbers"
    if actual != f"of shape {shape}":
        expected = f"shape {shape}" if shape else "one number"
        raise PluginError(f"{label} returned {subject} {actual}; expected {expected}")


def _call_plugin(label: str, method: Callable[..., Any], *arguments: object) -> Any:
    """Call a plugin's method, and name it in the errors that NumPy raises for wrong shapes."""
    try:
        return method(*arguments)
    except (IndexError, ValueError) as error:
        raise PluginError(f"{label} failed in {method.__name__}: {error!r}") from error


def _describe_record(record: Unit | Coupling) -> str:
    kind = label_part("unit" if isinstance(record, Unit) else "coupling", record)
    return f'"{record.name}", a {kind},'


def _is_third_party(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in _FIRST_PARTY_MODULES
