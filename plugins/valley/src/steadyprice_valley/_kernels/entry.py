"""The entry point that Python calls."""

from typing import Any

import numpy as np
from numba import carray

from steadyprice_valley._kernels import records
from steadyprice_valley._kernels.beam_search import search_window
from steadyprice_valley._kernels.flow import solve_flow
from steadyprice_valley._kernels.records import Network, Window, Workspace
from steadyprice_valley._kernels.stations import export_stations, load_stale_stations


def main(address: Any, shape: Any) -> None:
    """Run a `TASK`. It precedes the arrays of `Network`, and of `Window` and `Workspace` if any."""
    task = carray(address[0], 1, records.TASK)[0]
    network = Network(
        carray(address[1], shape[1][:1], records.NODE),
        carray(address[2], shape[2][:1], records.EDGE),
        carray(address[3], shape[3][:1], np.intp),
        carray(address[4], shape[4][:1], records.STATION),
        carray(address[5], shape[5][:2], records.LIMITS),
        carray(address[6], shape[6][:1], np.float64),
        carray(address[7], shape[7][:2], np.float64),
        carray(address[8], shape[8][:3], np.intp),
        carray(address[9], shape[9][:2], np.float64),
        carray(address[10], shape[10][:1], np.intp),
    )
    if task.operation == records.SOLVE_FLOW:
        load_stale_stations(network)
        solve_flow(network, task)
    elif task.operation == records.EXPORT_STATIONS:
        export_stations(network)
    else:
        window = Window(
            carray(address[11], shape[11][:1], np.intp),
            carray(address[12], shape[12][:2], np.bool_),
            carray(address[13], shape[13][:1], records.STEP),
            carray(address[14], shape[14][:1], np.intp),
            carray(address[15], shape[15][:1], np.intp),
            carray(address[16], shape[16][:1], np.intp),
            carray(address[17], shape[17][:2], np.float64),
        )
        workspace = Workspace(
            carray(address[18], shape[18][:3], records.PIECE),
            carray(address[19], shape[19][:3], records.PIECE),
            carray(address[20], shape[20][:2], np.float64),
            carray(address[21], shape[21][:2], np.float64),
            carray(address[22], shape[22][:2], np.float64),
            carray(address[23], shape[23][:1], np.intp),
            carray(address[24], shape[24][:1], np.intp),
            carray(address[25], shape[25][:1], records.MOVE),
        )
        search_window(network, window, workspace, task)
