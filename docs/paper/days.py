"""Prices of hydro-thermal days, in the paper's setting and with the defaults."""

import json
from pathlib import Path

import cattrs
from attrs import evolve, frozen
from cold import ColdScip

import steadyprice
from steadyprice import Case, Pipeline
from steadyprice.case import Valley

WEIGHTS = {"small": 0.025, "medium": 0.1, "large": 0.4}
"""As a share of an hour's mean demand."""

RUSH_HOURS = {"morning": (7, 10), "evening": (18, 21)}


@frozen
class Run:
    """One set of prices. `loss` is against the plain run of the same setting."""

    prices: list[float]
    loss: float
    status: str


@frozen
class Day:
    """The energy prices of one day in one setting.

    Attributes:
        relaxed: With valleys as LPs.
        runs: By weight; the weight `none` is the plain run.
        error: The oracle's error at the plain prices, as a share of the estimate.
    """

    relaxed: list[float]
    runs: dict[str, Run]
    error: float


def load_or_solve_day(
    source: str, setting: str, cache_path: Path | None, reader: str | None = None
) -> Day:
    """Price a day in the setting `paper` or `default`, unless `cache_path` holds it."""
    if cache_path is None:
        return _solve_day(source, setting, reader)
    if not cache_path.exists():
        cache_path.parent.mkdir(parents=True, exist_ok=True)
        day = cattrs.unstructure(_solve_day(source, setting, reader))
        steadyprice.write_atomically(cache_path, json.dumps(day).encode())
    return cattrs.structure(json.loads(cache_path.read_text()), Day)


def _solve_day(source: str, setting: str, reader: str | None) -> Day:
    case = steadyprice.read_case(source, reader=reader)
    units = [evolve(unit, relax=True) if isinstance(unit, Valley) else unit for unit in case.units]
    relaxed = steadyprice.solve(evolve(case, units=units), _build_pipeline())
    plain, stabilized = (_solve_cold if setting == "paper" else _solve_warm)(case)
    runs = {"none": _summarize_run(plain, plain), **stabilized}
    return Day(relaxed.prices["energy"].tolist(), runs, plain.oracle_error / plain.estimate)


def _solve_cold(case: Case) -> tuple[steadyprice.Result, dict[str, Run]]:
    def solve_with(*stabilizers: dict) -> steadyprice.Result:
        setting = {"accuracy": "fixed", "tolerance": 1e-3}
        return steadyprice.solve(
            case, _build_pipeline(oracles=["dp", ColdScip()], stabilizers=stabilizers, **setting)
        )

    plain = solve_with()
    return plain, {
        name: _summarize_run(solve_with(stabilizer), plain)
        for name, stabilizer in _build_stabilizers(case).items()
    }


def _solve_warm(case: Case) -> tuple[steadyprice.Result, dict[str, Run]]:
    stabilizers = _build_stabilizers(case)
    plain = steadyprice.sweep(
        case, _build_pipeline(), [stabilizers[name]["alpha"] for name in WEIGHTS]
    )
    runs = {
        name: Run(row.prices["energy"].tolist(), row.loss, row.status)
        for name, row in zip(WEIGHTS, plain.sweep, strict=True)
    }
    adaptive = _build_pipeline(stabilizers=[stabilizers["adaptive"]])
    runs["adaptive"] = _summarize_run(steadyprice.solve(case, adaptive, warm_start=plain), plain)
    return plain, runs


def _build_stabilizers(case: Case) -> dict[str, dict]:
    hours = case.horizon.hours
    mean = case.demand[case.series.index("energy")].mean()
    constant = {
        name: {"name": "tv", "alpha": float(share * mean)} for name, share in WEIGHTS.items()
    }
    rush = {
        f"{name} {day + 1}": (
            f"{round((24 * day + begin) / hours) + 1}-{round((24 * day + end) / hours)}"
        )
        for day in range(round(hours * case.horizon.periods / 24))
        for name, (begin, end) in RUSH_HOURS.items()
    }
    factor = WEIGHTS["small"] / WEIGHTS["medium"]
    return constant | {"adaptive": constant["medium"] | {"rush": rush, "rush_factor": factor}}


def _build_pipeline(**settings: object) -> Pipeline:
    return Pipeline(workers=1, **settings)


def _summarize_run(result: steadyprice.Result, plain: steadyprice.Result) -> Run:
    return Run(
        result.prices["energy"].tolist(), 1 - result.estimate / plain.estimate, result.status
    )
