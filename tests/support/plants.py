"""One plant as an LP file, and as the equivalent thermal unit."""

import json

from steadyprice.case import StartupCost
from support.markets import build_thermal_unit

PERIODS = 3
EQUIVALENT_THERMAL_UNIT = build_thermal_unit(
    "own", 80, 20, min_output=30, no_load=100, startup_costs=[StartupCost(0, 250)]
)


def build_lp_text(power_pattern="p_{}", first_period=1):
    """Return the plant's model. `power_pattern` formats the names of its output variables."""
    periods = range(first_period, first_period + PERIODS)
    power = {t: power_pattern.format(t) for t in periods}
    return "\n".join(
        [
            "Minimize",
            " cost: " + " + ".join(f"20 {power[t]} + 100 on_{t} + 250 start_{t}" for t in periods),
            "Subject To",
            *(f" high_{t}: {power[t]} + r_{t} - 80 on_{t} <= 0" for t in periods),
            *(f" low_{t}: {power[t]} - 30 on_{t} >= 0" for t in periods),
            *(
                f" up_{t}: start_{t} - on_{t}{f' + on_{t - 1}' * (t > first_period)} >= 0"
                for t in periods
            ),
            "Binaries",
            " " + " ".join(f"on_{t}" for t in periods),
            "End\n",
        ]
    )


def write_milp_case(directory, model=None, name="plant.lp", **fields):
    """Write `case.json` with the plant, and its model into the subdirectory `models`."""
    (directory / "models").mkdir(parents=True, exist_ok=True)
    content = build_lp_text() if model is None else model
    (directory / "models" / name).write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    series = [
        {"name": "on", "variable": "on_{t}"},
        {"name": "reserve", "variable": "r_{t}", "supplies": "reserve"},
    ]
    milp_unit = {"kind": "milp", "name": "own", "file": f"models/{name}", "power": "p_{t}"}
    document = {
        "format_version": 1,
        "horizon": {"periods": PERIODS},
        "balances": [
            {"name": "energy", "demand": [20, 90, 60]},
            {"name": "reserve", "demand": [0, 10, 5]},
        ],
        "units": [
            milp_unit | {"series": series} | fields,
            {"kind": "renewable", "name": "imports", "max_output": 100, "cost": 45},
        ],
    }
    (directory / "case.json").write_text(json.dumps(document))
    return directory / "case.json"
