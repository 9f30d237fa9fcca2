"""The master problem of the proximal bundle method, and its proximal metric.

It is solved in its primal form, which takes convex combinations of cut segments:

```text
minimize    linearization_errors·λ + cost(x) − centre·outputs(x) + (step / 2) Σ r² / w
subject to  slopesᵀλ + outputs(x) + r = demand,   λ ≥ 0,   Σ λ = 1 in each group
```

Here x are the variables of the easy components, r is the unserved energy and w are the proximal
weights. The multiplier of the balance rows is the price step, `step * r / w`. On a network, the net
imports are added to their left-hand side.

A *segment* is the part of a cut in one time interval, and a *group* is the set of segments that
share a convexity constraint.
"""

from typing import NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.errors import SteadypriceError
from steadyprice.formulation.coo import CooMatrix

LARGE_CUT_FACTOR = 3.0
"""A *large* cut has a slope above this multiple of the peak energy, so its weight must be small."""

LARGE_CUT_PEAK_FRACTION = 0.1
"""At its typical weight, a large cut supplies this fraction of the peak energy."""

MIN_BUS_WEIGHT = 0.01
"""The proximal weight of a bus without units, where the model is exact."""

MIN_RESERVE_WEIGHT = 0.002
"""The proximal weight of a reserve without demand, if the weights follow the demands."""

PERSISTENCE_THRESHOLD = 0.2
"""An imbalance *persists* if a serious step changes it by less than this fraction."""

IMBALANCE_TOLERANCE = 1e-7
"""Imbalances below this fraction of a typical demand are roundoff."""

WEIGHT_REDUCTION_FACTOR = 3.0
"""The divisor of a proximal weight at each serious step in which its imbalance persists."""

MAX_WEIGHT_REDUCTION = 1e5
"""The maximum ratio of a proximal weight's initial value to its current value."""


class Scale(NamedTuple):
    """Typical magnitudes of a case, which make every tolerance independent of its units of measure.

    Attributes:
        price: A typical price, in currency/MWh.
        energy: A typical demand of one series in one period, in MWh.
        objective: The magnitude of the objective below which tolerances are absolute.
        peak_energy: The MWh of all series together in the peak period.
        commodity_rates: The typical consumption of each series per MWh, of shape (series, 1), or 1.
    """

    price: float
    energy: float
    objective: float
    peak_energy: float
    commodity_rates: Floats | float = 1.0

    def convert_to_energy(self, amounts: Floats) -> Floats:
        """Return the magnitudes of `amounts`, of shape (series, periods), in equivalent MWh."""
        return np.abs(amounts) / self.commodity_rates


def compute_typical_weights(slopes: CooMatrix, scale: Scale) -> Floats:
    """Return a typical convex multiplier for each row of `slopes`: 1, or less for a large cut."""
    weights = np.ones(slopes.shape[0])
    magnitudes = np.abs(slopes.values)
    large = np.flatnonzero(magnitudes > LARGE_CUT_FACTOR * scale.peak_energy)
    np.minimum.at(
        weights, slopes.rows[large], LARGE_CUT_PEAK_FRACTION * scale.peak_energy / magnitudes[large]
    )
    return weights


NO_PARENT = -1
LINKING = -2
"""Marks a group without a parent whose segments span several scenarios, as parents do."""


def gather_parent_values(values: np.ndarray, parents: Indices, default: float) -> np.ndarray:
    """Return `values[parents]`, with `default` for `NO_PARENT` and `LINKING`."""
    return np.append(values, [default, default])[parents]


def sum_by_parent(values: Floats, parents: Indices, size: int) -> Floats:
    """Return, for each of `size` segments, the sum of the `values` whose parent it is."""
    return np.bincount(parents - LINKING, values, size - LINKING)[-LINKING:].astype(
        float, copy=False
    )


class FlowConservation(NamedTuple):
    """The constraints `matrixᵀ λ = rhs` on cut segments that are the arcs of a state graph."""

    matrix: CooMatrix
    rhs: Floats


class MasterProblem(NamedTuple):
    """One master problem, over the segments of a cut model.

    Attributes:
        group_indices: The group of each segment, nondecreasing from 0.
        slopes: MWh, with a row for each segment and a column for each price.
        linearization_errors: How far each segment lies below its group's maximum at the centre.
        demand: The MWh that the active cuts leave unserved, of shape (series, periods).
        centre: The stability centre, of the same shape.
        easy_component_value: The value of the easy components at the centre. With this offset, the
            optimal objective is the predicted decrease.
        step: The proximal step size.
        proximal_weights: The weight of each price in the proximal term.
        absolute_gap: A duality gap that is accepted, in currency.
        relative_gap: A duality gap that is accepted, as a fraction of the objective.
        deadline: The `time.time()` at which to raise `DeadlineExceededError`.
        flow_conservation: The constraints that replace the groups in an arc-flow model.
        group_parents: In a two-stage model: for each group, the segment whose λ replaces the 1 in
            its convexity constraint, or `NO_PARENT`, or `LINKING`.
    """

    group_indices: Indices
    slopes: CooMatrix
    linearization_errors: Floats
    demand: Floats
    centre: Floats
    easy_component_value: float
    step: float
    proximal_weights: Floats
    absolute_gap: float
    relative_gap: float
    deadline: float
    flow_conservation: FlowConservation | None = None
    group_parents: Indices | None = None


class MasterSolution(NamedTuple):
    """A solution of a master problem.

    Attributes:
        weights: λ, which adds up to 1 in each group.
        values: The variables x of the easy components.
        price_step: The trial point minus the centre, of shape (series, periods).
        net_imports: The MWh that the network delivers, of the same shape, or None without one.
        overload_cost: The penalty for the resulting flows. It is infinite if they violate a flow
            constraint that was not in the master problem.
    """

    weights: Floats
    values: Floats
    price_step: Floats
    net_imports: Floats | None = None
    overload_cost: float = 0.0


class MasterProblemError(SteadypriceError):
    """Every solver failed on a master problem."""


class DeadlineExceededError(Exception):
    """The deadline passed while a master problem was being solved."""


class ProximalMetric:
    """The adaptive weights w of the proximal term `Σ w (u − centre)² / (2 step)` in the prices u.

    Under congestion, a few prices need large steps, while thousands of others need small ones. So
    a price's weight is reduced while its imbalance (supply minus demand) persists, and increased
    toward its initial value when the imbalance changes sign.

    Attributes:
        weights: w, of shape (series, periods).
    """

    def __init__(
        self,
        shape: tuple[int, int],
        scale: Scale,
        capacities: Floats | None,
        probabilities: Floats | None = None,
        reserve_demands: Floats | None = None,
    ) -> None:
        """Set the initial weights.

        Args:
            shape: The numbers of series and periods.
            scale: The typical magnitudes of the case.
            capacities: On a network, each series' fraction of the generating capacity.
            probabilities: Those of the scenarios of a two-stage case. Its prices are proportional
                to them, so dividing by them gives the expected squared step per MWh.
            reserve_demands: Each reserve's mean demand in MWh, and infinity for any other series.
                A small reserve has small imbalances, so its price needs longer steps.
        """
        weights = (
            np.ones(shape[0]) if capacities is None else MIN_BUS_WEIGHT + shape[0] * capacities
        )
        if probabilities is not None:
            weights *= np.repeat(
                probabilities.mean() / probabilities, shape[0] // len(probabilities)
            )
        if reserve_demands is not None:
            weights *= (reserve_demands / scale.energy).clip(MIN_RESERVE_WEIGHT, 1.0)
        self._base_weights = weights[:, None]
        self._tolerance = IMBALANCE_TOLERANCE * scale.energy
        self._divisors = np.ones(shape)
        self._last_imbalance = np.zeros(shape)
        self.weights: Floats = self._base_weights / self._divisors

    def update_weights(self, imbalance: Floats) -> None:
        """Adapt the weights to `imbalance`, a serious step's aggregate subgradient in MWh."""
        changes = np.abs(imbalance - self._last_imbalance)
        is_persistent = changes < PERSISTENCE_THRESHOLD * np.abs(imbalance) - self._tolerance
        increase_factors = np.where(
            imbalance * self._last_imbalance > 0, 1.0, WEIGHT_REDUCTION_FACTOR**2
        )
        divisors = np.where(
            is_persistent,
            self._divisors * WEIGHT_REDUCTION_FACTOR,
            self._divisors / increase_factors,
        )
        self._divisors = divisors.clip(1.0, MAX_WEIGHT_REDUCTION)
        self._last_imbalance = imbalance
        self.weights = self._base_weights / self._divisors
