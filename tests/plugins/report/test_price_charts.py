"""Price ranges, the ensemble's band and explanations on the price chart."""

import pytest
from attrs import evolve

from steadyprice import Pipeline, solve
from steadyprice_report.images import render_image
from steadyprice_report.plotly_figures import build_figure
from steadyprice_report.price_charts import plot_energy_charts
from support.markets import build_degenerate_market


def test_price_chart_shows_ranges_ensemble_and_marginal_units():
    case = build_degenerate_market()
    case = evolve(case, units=[evolve(case.units[0], name="<b>A")])
    result = solve(case, Pipeline(explain=True, ranges=True, ensemble=2))
    band, ranges, prices = build_figure(next(plot_energy_charts(result)))["data"]
    assert (band["name"], ranges["name"]) == ("Ensemble of 2", "Optimal prices")
    assert ranges["hovertext"][0] == "30.00 to 3,000.00"
    assert (ranges["base"] + ranges["y"]).tolist() == pytest.approx(
        [3000, 30, 3000, 3000], abs=0.01
    )
    assert "unit &lt;b&gt;A raises its output" in prices["hovertext"][2]
    assert render_image(next(plot_energy_charts(result)), "svg").count(b"Optimal prices") == 1
