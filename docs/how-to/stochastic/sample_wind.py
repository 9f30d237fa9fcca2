"""Write wind.csv: ten random scenarios around RTS-GMLC's wind forecast for 18 June 2020."""

import csv
from pathlib import Path

import numpy as np

import steadyprice

CAPACITIES = {"309_WIND_1": 148.3, "317_WIND_1": 799.1, "303_WIND_1": 847.0, "122_WIND_1": 713.5}
ERROR = 0.15  # The standard deviation, as a fraction of capacity.
CORRELATION = 0.9  # Of errors one hour apart. All four farms have the same error.

case = steadyprice.read_case("RTS-GMLC", reader="rts-gmlc:start=2020-06-18")
forecast = np.array([case.unit(name).max_output for name in CAPACITIES]).T
capacity = np.array(list(CAPACITIES.values()))
rng = np.random.default_rng(0)

with Path("wind.csv").open("w", newline="") as file:
    writer = csv.writer(file)
    writer.writerow(["scenario", "period", *CAPACITIES])
    for scenario in range(1, 11):
        error = rng.normal()
        for period, expected in enumerate(forecast, start=1):
            error = CORRELATION * error + np.sqrt(1 - CORRELATION**2) * rng.normal()
            output = np.clip(expected + ERROR * error * capacity, 0, capacity)
            writer.writerow([f"wind {scenario}", period, *output.round(1)])
