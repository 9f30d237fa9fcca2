"""Line limits for networks that come without any."""

import numpy as np
from attrs import evolve

from steadyprice import solve


def add_line_limits(case, count=5, share=0.8):
    """Limit the busiest lines to a share of the most that they carry without limits."""
    peak_flows = {name: np.abs(flow).max() for name, flow in solve(case).flows.items()}
    limited_names = sorted(peak_flows, key=peak_flows.get)[-count:]
    lines = [
        evolve(line, limit=share * peak_flows[line.name], overload_cost=5000)
        if line.name in limited_names
        else line
        for line in case.network.lines
    ]
    return evolve(case, network=evolve(case.network, lines=lines))
