"""The entry point that Python calls, and the splicing of columns into new cuts."""

from typing import Any

import numpy as np
from numba import carray

from steadyprice.compiled import kernel
from steadyprice.dual.cut_models.two_stage_kernels import records
from steadyprice.dual.cut_models.two_stage_kernels.segmentation import segment_cuts


def main(address: Any, shape: Any) -> None:
    """Run the operation whose code is in the first array, on `CutArrays` and its own arrays."""
    cuts = records.CutArrays(
        carray(address[1], shape[1][:1], np.intp),
        carray(address[2], shape[2][:2], np.intp),
        carray(address[3], shape[3][:3], np.float64),
        carray(address[4], shape[4][:4], np.float64),
    )
    if carray(address[0], 1, np.intp)[0] == records.SPLICE_CUTS:
        splicing = records.Splicing(
            carray(address[5], shape[5][:1], records.GROUP),
            carray(address[6], shape[6][:1], np.intp),
            carray(address[7], shape[7][:1], np.intp),
            carray(address[8], shape[8][:1], np.intp),
            carray(address[9], shape[9][:1], np.intp),
            carray(address[10], shape[10][:3], np.intp),
            carray(address[11], shape[11][:3], np.float64),
            carray(address[12], shape[12][:4], np.float64),
        )
        _select_sources(splicing)
        _gather_sources(cuts, splicing)
        return
    segmentation = records.Segmentation(
        carray(address[5], shape[5][:2], np.float64),
        carray(address[6], shape[6][:2], np.intp),
        carray(address[7], shape[7][:1], np.float64),
        carray(address[8], shape[8][:2], np.float64),
        carray(address[9], shape[9][:1], records.GROUP),
        carray(address[10], shape[10][:1], np.intp),
        carray(address[11], shape[11][:1], np.intp),
        carray(address[12], shape[12][:1], np.float64),
        carray(address[13], shape[13][:1], np.intp),
        carray(address[14], shape[14][:1], np.intp),
        carray(address[15], shape[15][:1], np.float64),
        carray(address[16], shape[16][:1], records.TOTALS),
        carray(address[17], shape[17][:3], np.float64),
        carray(address[18], shape[18][:3], np.intp),
        carray(address[19], shape[19][:1], np.intp),
        carray(address[20], shape[20][:1], np.intp),
        carray(address[21], shape[21][:1], np.intp),
        carray(address[22], shape[22][:1], np.float64),
        carray(address[23], shape[23][:1], np.intp),
    )
    segment_cuts(cuts, segmentation)


@kernel
def _select_sources(splicing: records.Splicing) -> None:
    """Write each column's source cut. A child follows its parent, and so overwrites it."""
    for column, source in enumerate(splicing.source_cuts):
        group = splicing.groups[splicing.group_indices[column]]
        for cut in range(splicing.starts[column], splicing.ends[column]):
            if group.scenario == records.ALL_SCENARIOS:
                splicing.sources[cut, :, group.start : group.end] = source
            else:
                splicing.sources[cut, group.scenario, group.start : group.end] = source


@kernel
def _gather_sources(cuts: records.CutArrays, splicing: records.Splicing) -> None:
    cut_count, scenario_count, _ = splicing.sources.shape
    for cut in range(cut_count):
        for scenario in range(scenario_count):
            sources = splicing.sources[cut, scenario]
            for row in range(2):
                seams = splicing.seams[cut, row, scenario]
                for period, source in enumerate(sources):
                    seams[period] = cuts.seams[source, row, scenario, period]
            for port in range(scenario, cuts.slopes.shape[1], max(scenario_count, 1)):
                slopes = splicing.slopes[cut, port]
                for period, source in enumerate(sources):
                    slopes[period] = cuts.slopes[source, port, period]
