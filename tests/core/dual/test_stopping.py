"""Stopping within the oracle's noise, on a function of one price whose minimum is known."""

import numpy as np
import pytest

from steadyprice.dual.master.problem import Scale
from steadyprice.dual.stopping import StoppingTest
from steadyprice.protocols import Centre, Proposal

PRICE = 100.0
DEMAND = 1000.0
SHORTAGE = 0.005 * DEMAND


class AbsoluteValueModel:
    """F is `SHORTAGE * |price − minimizer|`."""

    def __init__(self, minimizer):
        self.minimizer = minimizer

    def value(self, prices):
        return SHORTAGE * abs(prices.item() - self.minimizer)

    def proximal_point(self, centre, step):
        price_step = np.clip(self.minimizer - centre, -step * SHORTAGE, step * SHORTAGE)
        return Proposal(
            prices=centre + price_step,
            value=self.value(centre + price_step),
            slope=-price_step / step,
            gap=0.0,
            weights=np.ones(1),
            variables=np.empty(0),
        )


def find_certificate(minimizer, noise):
    """Return the certificate of a longer step, after a short step that proves nothing."""
    model = AbsoluteValueModel(minimizer)
    prices = np.full((1, 1), PRICE)
    centre = Centre(prices=prices, value=model.value(prices), error=noise)
    test = StoppingTest(
        centre, Scale(PRICE, DEMAND, 1.0, DEMAND), absolute_tolerance=1e-3, noise=noise
    )
    short = model.proximal_point(prices, 0.01)
    assert not test.proves_optimality(short, -np.inf)
    return test.prove_within_noise(model, short)


def test_longer_step_proves_optimality_within_the_noise():
    assert find_certificate(minimizer=101, noise=100).prices.item() == pytest.approx(101)


@pytest.mark.parametrize(("minimizer", "noise"), [(1000, 100), (110, 25), (101, 0)])
def test_decrease_beyond_the_noise_gives_no_certificate(minimizer, noise):
    assert SHORTAGE * (minimizer - PRICE) > noise
    assert find_certificate(minimizer, noise) is None
