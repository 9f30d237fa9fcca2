"""Figures 2 to 4 and 7 and Table 1, on `example:synthetic`."""

from pathlib import Path

import numpy as np
from figures import draw_demand_and_prices, draw_prices

import steadyprice

PAPER_VARIATION = {0: 818, 1: 819, 2: 825, 5: 829, 10: 864, 11: 1762, 12: 2069, 15: 2475, 20: 2526}
"""The paper's Table 1: the total variation for each oracle error in percent."""

ORACLE_ERROR_PERCENT = 15

STABILIZERS = (
    "tv:alpha=50",
    "max-jump:limit=200",
    "squared-jump:alpha=0.2",
    "curvature:alpha=25",
    "max-curvature:limit=200",
    "squared-curvature:alpha=0.1",
)


def reproduce_synthetic(output_directory: Path) -> None:
    """Write the figures and the table."""
    exact = _solve_prices(0)
    noisy = _solve_prices(ORACLE_ERROR_PERCENT)
    demand = steadyprice.read_case("example:synthetic").demand[0]
    draw_demand_and_prices(output_directory / "figure-2.png", demand, exact)
    errors = {
        f"oracle error {error}%": {"inexact": _solve_prices(error)}
        for error in (10, ORACLE_ERROR_PERCENT)
    }
    draw_prices(output_directory / "figure-3.png", errors, {"exact": exact})

    def draw_stabilized(name: str, stabilizers: dict[str, str]) -> None:
        panels = {
            title: {"stabilized": _solve_prices(ORACLE_ERROR_PERCENT, stabilizer)}
            for title, stabilizer in stabilizers.items()
        }
        draw_prices(
            output_directory / name, panels, {f"plain, oracle error {ORACLE_ERROR_PERCENT}%": noisy}
        )

    alphas = (5, 15, 30, 50, 150, 300)
    shares = (1, 5, 11)
    draw_stabilized("figure-4.png", {f"α = {alpha}": f"tv:alpha={alpha}" for alpha in alphas})
    draw_stabilized(
        "figure-7.png", {f"λ = {share}%": f"tv:shift={share / 100}" for share in shares}
    )
    draw_stabilized("stabilizers.png", {stabilizer: stabilizer for stabilizer in STABILIZERS})

    averaged = np.convolve(np.pad(noisy, 1, "edge"), np.ones(3) / 3, "valid")
    smoothed = {
        "moving average of 3 periods": averaged,
        STABILIZERS[0]: _solve_prices(ORACLE_ERROR_PERCENT, STABILIZERS[0]),
    }
    panels = {title: {"from the noisy oracle": prices} for title, prices in smoothed.items()}
    draw_prices(output_directory / "moving-average.png", panels, {"exact": exact})
    (output_directory / "table-1.txt").write_text(_format_table_1(), "utf-8")


def _format_table_1() -> str:
    variations = [f"{abs(np.diff(_solve_prices(error))).sum():.0f}" for error in PAPER_VARIATION]
    rows = [
        ["Oracle error (%)", *PAPER_VARIATION],
        ["---", *["--:"] * len(variations)],
        ["Total variation, here", *variations],
        ["Total variation, paper", *PAPER_VARIATION.values()],
    ]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def _solve_prices(error_percent: int, *stabilizers: str) -> np.ndarray:
    oracle = f"noisy:error={error_percent / 100}"
    pipeline = steadyprice.Pipeline(oracles=[oracle], stabilizers=stabilizers, accuracy="fixed")
    return steadyprice.solve(steadyprice.read_case("example:synthetic"), pipeline).prices["energy"]
