"""Writing a block-angular problem in free MPS format, one block at a time.

Each name and each distinct number is formatted once. NumPy gathers them into lines, so no Python
code runs per nonzero.
"""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import orjson
from numpy.typing import NDArray

from steadyprice.arrays import Floats
from steadyprice.errors import InputError
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.problem import Formulation, get_constraint_coo, get_output_coo

type _Strings = NDArray[np.object_]

INFINITE_BOUND = 1e20
"""Solvers read a bound of this magnitude as infinite."""

MAX_ZERO_COEFFICIENT = 1e-9
"""Solvers treat matrix entries up to this magnitude as zero, and warn of them."""

_OBJECTIVE_NAME = "Obj"
_LINES_PER_CHUNK = 2**14
_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ")


class MpsWriter:
    """Collects the MPS text of blocks whose outputs must add up to a demand.

    The model equals `join(blocks).serving(demand)`, with its rows and columns in the same order.
    """

    def __init__(self, name: str, balance_names: Sequence[str], demand: Floats) -> None:
        """Start a model with a balance row for each entry of the one-dimensional `demand`."""
        self._name = name
        self._balance_names = np.array(balance_names, object)
        self._demand = demand
        self._offset = 0.0
        self._chunks: dict[str, list[bytes]] = {section: [] for section in _SECTIONS}
        self._chunks["ROWS"].append(f" N  {_OBJECTIVE_NAME}\n".encode())

    def add_block(
        self, block: Formulation, column_names: Sequence[str], row_names: Sequence[str]
    ) -> None:
        """Add the variables and rows of `block`, which must have no cones.

        Raises:
            InputError: If a coefficient is not finite, or no value satisfies a pair of bounds.
        """
        column_labels = np.array(column_names, object)
        row_labels = np.array(row_names, object)
        _check_bounds(column_labels, block.lower, block.upper)
        _check_bounds(row_labels, block.row_lower, block.row_upper)
        self._offset += block.offset
        self._add_rows(row_labels, block.row_lower, block.row_upper)
        self._add_columns(block, column_labels, row_labels)
        self._add_bounds(block, column_labels)
        columns = np.flatnonzero(block.quadratic)
        names = column_labels[columns]
        self._add_lines("QUADOBJ", names, names, _format_values(block.quadratic[columns]))

    def finish(self, comments: str) -> list[bytes]:
        """Return the file in chunks. `comments` are lines that start with `*`."""
        self._add_rows(self._balance_names, self._demand, self._demand)
        if self._offset:
            self._add_lines("RHS", "RHS_V", _OBJECTIVE_NAME, _format_values(-np.r_[self._offset]))
        content = [f"NAME {self._name}\n".encode()]
        for section, chunks in self._chunks.items():
            if chunks or section == "RHS":
                content += [f"{section}\n".encode(), *chunks]
        return [*content, f"{comments}ENDATA\n".encode()]

    def _add_rows(self, names: _Strings, lower: Floats, upper: Floats) -> None:
        has_lower = lower > -INFINITE_BOUND
        has_upper = upper < INFINITE_BOUND
        type_indices = np.select([lower == upper, has_upper, has_lower], [0, 1, 2], 3)
        row_types = np.array(["E ", "L ", "G ", "N "], object)[type_indices]
        self._add_lines("ROWS", row_types, names, "\n")
        right_sides = np.select([has_upper, has_lower], [upper, lower])
        rows = np.flatnonzero(right_sides)
        self._add_lines("RHS", "RHS_V", names[rows], _format_values(right_sides[rows]))
        rows = np.flatnonzero(has_lower & has_upper & (lower != upper))
        self._add_lines("RANGES", "RANGE", names[rows], _format_values(upper[rows] - lower[rows]))

    def _add_columns(self, block: Formulation, column_names: _Strings, row_names: _Strings) -> None:
        entries = _sort_by_column(block)
        names = column_names.take(entries.columns)
        rows = np.hstack([_OBJECTIVE_NAME, row_names, self._balance_names]).take(entries.rows)
        values = _format_values(entries.values)
        # A marker line precedes each column at which `integer` changes, and closes the last run.
        switches = np.flatnonzero(np.diff(block.integer, prepend=False, append=False))
        markers = cycle([" MARKER 'MARKER' 'INTORG'\n", " MARKER 'MARKER' 'INTEND'\n"])
        start = 0
        for stop in np.searchsorted(entries.columns, switches).tolist():
            self._add_lines("COLUMNS", names[start:stop], rows[start:stop], values[start:stop])
            self._chunks["COLUMNS"].append(next(markers).encode())
            start = stop
        self._add_lines("COLUMNS", names[start:], rows[start:], values[start:])

    def _add_bounds(self, block: Formulation, names: _Strings) -> None:
        """Add the bounds that differ from the default, on which readers disagree for integers."""
        lower = block.lower
        upper = block.upper
        has_lower = lower > -INFINITE_BOUND
        has_upper = upper < INFINITE_BOUND
        is_fixed = lower == upper
        is_binary = block.integer & (lower == 0) & (upper == 1)
        is_general = ~(is_fixed | is_binary)
        for bound_type, mask, values in (
            ("BV", is_binary, None),
            ("FX", is_fixed, lower),
            ("FR", ~has_lower & ~has_upper, None),
            ("MI", ~has_lower & has_upper, None),
            ("LO", is_general & has_lower & (lower != 0), lower),
            ("UP", is_general & has_upper, upper),
            ("PL", block.integer & has_lower & ~has_upper, None),
        ):
            line_ends = "\n" if values is None else _format_values(values[mask])
            self._add_lines("BOUNDS", f"{bound_type} BOUND", names[mask], line_ends)

    def _add_lines(self, section: str, *fields: _Strings | str) -> None:
        """Add a line for each entry of `fields`, the last of which must end with a newline."""
        line_count = next(len(field) for field in fields if not isinstance(field, str))
        for start in range(0, line_count, _LINES_PER_CHUNK):
            count = min(_LINES_PER_CHUNK, line_count - start)
            tokens = [""] * (1 + count * len(fields))  # The first one indents the first line.
            for index, field in enumerate(fields, start=1):
                if isinstance(field, str):
                    tokens[index :: len(fields)] = [field] * count
                else:
                    tokens[index :: len(fields)] = field[start : start + count].tolist()
            self._chunks[section].append(" ".join(tokens).encode())


def _check_bounds(names: _Strings, lower: Floats, upper: Floats) -> None:
    is_valid = (lower <= upper) & (lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND)
    for index in np.flatnonzero(~is_valid):
        raise InputError(
            f"cannot export {names[index]}: no finite value lies between its bounds "
            f"{lower[index]:g} and {upper[index]:g}"
        )


def _sort_by_column(block: Formulation) -> CooMatrix:
    """Return the objective, rows and outputs, sorted by column, with duplicate entries summed.

    Every column has an entry, since MPS has no other way to declare a variable.
    """
    columns = np.arange(block.size)
    objective = CooMatrix(0 * columns, columns, block.cost, (1, block.size))
    matrix = CooMatrix.stack(
        [objective, get_constraint_coo(block), get_output_coo(block)],
        offset_rows=True,
        offset_columns=False,
    )
    row_bits = matrix.shape[0].bit_length()
    keys = matrix.columns.astype(np.intp) << row_bits | matrix.rows
    order = np.argsort(keys)
    keys = keys.take(order)
    values = matrix.values.take(order)
    # Few entries are duplicates, so each is added to the first of its kind and set to zero.
    duplicates = 1 + np.flatnonzero(keys[1:] == keys[:-1])
    np.add.at(values, keys.searchsorted(keys[duplicates]), values[duplicates])
    values[duplicates] = 0.0
    is_written = ~(np.abs(values) <= MAX_ZERO_COEFFICIENT)  # NaN is kept, to be reported.
    starts = keys.searchsorted(columns << row_bits)
    is_written[starts] = (block.cost != 0) | ~np.logical_or.reduceat(is_written, starts)
    keys = keys[is_written]
    return CooMatrix(keys & (1 << row_bits) - 1, keys >> row_bits, values[is_written], matrix.shape)


def _format_values(values: Floats) -> _Strings:
    """Return the shortest text that reads back as exactly each of `values`, and a newline."""
    for value in values[~np.isfinite(values)]:
        raise InputError(f"cannot export a formulation with the coefficient {value}")
    ordered = np.sort(values)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 0]
    # orjson formats a float several times faster than `repr`.
    listed = orjson.dumps(distinct, option=orjson.OPT_SERIALIZE_NUMPY).decode()[1:-1]
    texts = f"{listed},".replace(".0,", ",").replace(",", "\n").splitlines(keepends=True)
    return np.array(texts, object).take(distinct.searchsorted(values))
