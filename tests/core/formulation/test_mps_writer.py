"""The MPS writer, against the model that HiGHS reads back."""

import highspy
import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csc_array

from steadyprice import InputError
from steadyprice.formulation import Formulation, join, mps_writer
from steadyprice.formulation.coo import CooMatrix

DEMAND = np.array([0.0, 7.25])
ROW_BOUNDS = [(0, 0), (2.5, 2.5), (-np.inf, 0), (-np.inf, -3), (0, np.inf), (4, np.inf), (-1, 2)]
COLUMN_BOUNDS = [*ROW_BOUNDS, (0, 1), (0, 10), (-5, -2), (-np.inf, np.inf)]
VALUES = [0.0, 1.0, -1.0, 100.0, 1 / 3, -2e-7, 1.0000000000000002e12]


def make_random_block(rng):
    size = rng.integers(0, 7)
    row_count = rng.integers(0, 4)

    def make_matrix(height):
        count = rng.integers(0, 8) if height * size else 0
        indices = [rng.integers(0, max(length, 1), count) for length in (height, size)]
        return CooMatrix(*indices, rng.choice(VALUES[:-1], count), (height, size))

    lower, upper = rng.choice(COLUMN_BOUNDS, size).T
    row_lower, row_upper = rng.choice(ROW_BOUNDS, row_count).T
    return Formulation(
        cost=rng.choice(VALUES, size),
        quadratic=rng.choice([0.0, 0.0, 1.5], size),
        offset=rng.choice([0.0, -12.5]),
        lower=lower,
        upper=upper,
        integer=(rng.random(size) < 0.5) & (lower != 2.5),
        matrix=make_matrix(row_count),
        row_lower=row_lower,
        row_upper=row_upper,
        outputs=make_matrix(len(DEMAND)),
    )


def format_blocks(blocks):
    writer = mps_writer.MpsWriter("model", ["energy[1]", "energy[2]"], DEMAND)
    for index, block in enumerate(blocks):
        writer.add_block(
            block,
            [f"G{index}.x{column}" for column in range(block.size)],
            [f"G{index}.r{row}" for row in range(len(block.row_lower))],
        )
    return b"".join(writer.finish("* A comment\n"))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32))
def test_mps_writer_round_trips_exactly(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    blocks = [make_random_block(rng) for _ in range(3)]
    path = tmp_path_factory.getbasetemp() / "model.mps"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mps_writer, "_LINES_PER_CHUNK", 3)
        path.write_bytes(format_blocks(blocks))
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) == highspy.HighsStatus.kOk
    model = solver.getModel()
    lp = model.lp_
    expected = join(blocks).serving(DEMAND)
    assert lp.offset_ == expected.offset
    assert list(lp.col_cost_) == expected.cost.tolist()
    assert (lp.col_lower_, lp.col_upper_) == (expected.lower.tolist(), expected.upper.tolist())
    assert lp.row_lower_ == expected.row_lower.tolist()
    assert lp.row_upper_ == expected.row_upper.tolist()
    is_integer = [bool(int(kind)) for kind in lp.integrality_] or [False] * expected.size
    assert is_integer == expected.integer.tolist()
    assert list(model.hessian_.value_ or np.zeros(expected.size)) == expected.quadratic.tolist()
    entries = lp.a_matrix_
    matrix = csc_array((entries.value_, entries.index_, entries.start_), expected.matrix.shape)
    assert matrix.toarray() == pytest.approx(expected.matrix.toarray(), rel=1e-14, abs=1e-13)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("cost", np.nan, "the coefficient nan"),
        ("quadratic", np.inf, "the coefficient inf"),
        ("lower", np.nan, "G0.x0: no finite value"),
        ("row_lower", np.inf, "G0.r0: no finite value"),
    ],
)
def test_mps_writer_rejects_invalid_numbers(field, value, message):
    block = make_random_block(np.random.default_rng(0))
    block = evolve(block, **{field: np.full(len(getattr(block, field)), value)})
    with pytest.raises(InputError, match=message):
        format_blocks([block])
