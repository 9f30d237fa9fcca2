"""The entry point that Python calls."""

from typing import Any

import numpy as np
from numba import carray

from steadyprice.dual.master.kernels import records
from steadyprice.dual.master.kernels.interior_point import solve_by_sifting
from steadyprice.dual.master.kernels.segmentation import segment_cuts


def main(address: Any, shape: Any) -> None:
    """Run the operation whose code is in the first array, on the arrays that follow.

    `SEGMENT_CUTS` takes those of `SegmentationInput` and `SegmentationOutput`. `SOLVE_QP` takes
    those of `QpArrays` and `Workspace`, and then one `QP_SCALARS` record.
    """
    if carray(address[0], 1, np.intp)[0] == records.SEGMENT_CUTS:
        cuts = records.SegmentationInput(
            carray(address[1], shape[1][:1], np.intp),
            carray(address[2], shape[2][:2], np.intp),
            carray(address[3], shape[3][:3], np.float64),
            carray(address[4], shape[4][:3], np.float64),
            carray(address[5], shape[5][:1], np.intp),
        )
        output = records.SegmentationOutput(
            carray(address[6], shape[6][:2], np.intp),
            carray(address[7], shape[7][:1], np.intp),
            carray(address[8], shape[8][:1], np.intp),
            carray(address[9], shape[9][:1], np.intp),
            carray(address[10], shape[10][:1], np.intp),
            carray(address[11], shape[11][:1], np.intp),
            carray(address[12], shape[12][:1], np.intp),
            carray(address[13], shape[13][:1], np.intp),
            carray(address[14], shape[14][:1], np.float64),
            carray(address[15], shape[15][:1], np.float64),
            carray(address[16], shape[16][:1], np.intp),
            carray(address[17], shape[17][:1], np.intp),
            carray(address[18], shape[18][:1], records.SEGMENT_COUNTS),
        )
        segment_cuts(cuts, output)
        return
    qp = records.QpArrays(
        carray(address[1], shape[1][:1], np.intp),
        carray(address[2], shape[2][:1], np.intp),
        carray(address[3], shape[3][:1], np.float64),
        carray(address[4], shape[4][:1], np.float64),
        carray(address[5], shape[5][:1], np.float64),
        carray(address[6], shape[6][:1], np.float64),
        carray(address[7], shape[7][:1], np.float64),
        carray(address[8], shape[8][:1], np.float64),
        carray(address[9], shape[9][:1], np.intp),
        carray(address[10], shape[10][:2], np.float64),
        carray(address[11], shape[11][:1], np.float64),
        carray(address[12], shape[12][:1], np.bool_),
        carray(address[13], shape[13][:1], np.bool_),
        carray(address[14], shape[14][:1], np.float64),
        carray(address[15], shape[15][:1], np.float64),
        carray(address[16], shape[16][:1], np.float64),
        carray(address[17], shape[17][:1], records.ENTRY),
        carray(address[18], shape[18][:1], np.intp),
    )
    workspace = records.Workspace(
        carray(address[19], shape[19][:1], records.ENTRY),
        carray(address[20], shape[20][:1], records.VARIABLE),
        carray(address[21], shape[21][:1], records.BOUND),
        carray(address[22], shape[22][:1], records.GROUP),
        carray(address[23], shape[23][:1], records.GROUP_ROW),
        carray(address[24], shape[24][:2], np.float64),
        carray(address[25], shape[25][:2], np.float64),
        carray(address[26], shape[26][:1], np.float64),
        carray(address[27], shape[27][:1], np.float64),
        carray(address[28], shape[28][:1], np.float64),
        carray(address[29], shape[29][:1], np.float64),
        carray(address[30], shape[30][:1], np.float64),
        carray(address[31], shape[31][:1], np.intp),
        carray(address[32], shape[32][:1], np.intp),
    )
    scalars = carray(address[33], 1, records.QP_SCALARS)[0]
    scalars.is_solved = solve_by_sifting(qp, workspace, scalars)
