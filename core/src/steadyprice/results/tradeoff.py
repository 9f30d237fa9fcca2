"""The trade-off of stabilization: total variation removed against dual value lost."""

from collections.abc import Mapping

from attrs import field, frozen

from steadyprice.arrays import Floats


@frozen(kw_only=True, eq=False)
class Comparison:
    """The unstabilized ("plain") prices, and how the stabilized prices compare with them.

    Attributes:
        prices: The plain prices in currency per MWh, by series.
        total_variation: The total variation of the plain energy prices.
        estimate: The dual value at the plain prices, from the best schedules found.
        oracle_error: The oracle error at the plain prices, or None if unknown.
        gain: The fraction of `total_variation` that stabilization removes.
        loss: (plain estimate − stabilized estimate) / |plain estimate|, both without the penalty S.
        distance: The mean absolute difference between the stabilized and the plain energy prices,
            as a fraction of the mean plain price. None in results of release 0.1.0.
        spread: The `Result.spread` of the plain prices, if there is an ensemble.
    """

    prices: Mapping[str, Floats]
    total_variation: float
    estimate: float
    oracle_error: float | None
    gain: float
    loss: float
    distance: float | None = None
    spread: float | None = None


@frozen(kw_only=True, eq=False)
class SweepRow:
    """The stabilized prices at one weight, compared with the unstabilized ("plain") prices.

    Attributes:
        stabilizer: The name of the stabilizer whose weight is varied.
        alpha: The weight.
        status: Why the dual solve at this weight stopped.
        prices: The stabilized prices in currency per MWh, by series.
        total_variation: The total variation of their energy series.
        largest_shift: The largest demand shift in any period, in MW, net over all buses.
        gain: The fraction of the plain prices' total variation that is removed.
        loss: The fraction of the plain prices' estimated dual value that is lost.
        loss_low: A lower bound on the loss under an exact oracle, by Lemma 1 of the paper. None if
            the oracle error is unknown or the plain prices did not converge.
        loss_high: The corresponding upper bound, or None.
        distance: As in `Comparison`.
        spread: The `Result.spread` of these prices, if there is an ensemble.
        water_values: The `Result.water_values` at these prices.
        storage_values: The `Result.storage_values` at these prices.
    """

    stabilizer: str
    alpha: float
    status: str
    prices: Mapping[str, Floats]
    total_variation: float
    largest_shift: float
    gain: float
    loss: float
    loss_low: float | None
    loss_high: float | None
    distance: float | None = None
    spread: float | None = None
    water_values: Mapping[str, Mapping[str, Floats]] = field(factory=dict)
    storage_values: Mapping[str, Floats] = field(factory=dict)
