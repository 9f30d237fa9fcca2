"""Reading a linear model from an LP or MPS file.

MPS text is validated first, because HiGHS misreads it without a warning in several ways. It takes
an unknown section header for a row, creates a column for a misspelt name in BOUNDS, merges all RHS,
RANGES and BOUNDS sets, and overlooks some spellings of the objective sense.
"""

import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.errors import InputError, format_suggestion
from steadyprice.formulation import Expression, Formulation
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.expression import stack_coefficients
from steadyprice.runtime.decoding import decode_text, read_file_bytes

_HEADERS_WITH_VALUE = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME")
_DATA_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_UNSUPPORTED_SECTIONS = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "SOS constraints"),
    "INDICATORS": "indicator constraints",
    "LAZYCONS": "lazy constraints",
}
_BOUND_TYPES_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC", "SI")
_BOUND_TYPES_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_SENSE = re.compile(r"(MAX|MIN)(IMI[SZ]E|IMUM)?", re.IGNORECASE)
_MAXIMIZATION_COMMENT = re.compile(r"\s*\*(.*maximi[sz]|(.*sense)?\W*max\W*$)", re.IGNORECASE)


@frozen
class _Record:
    """The whitespace-separated fields of one line."""

    line_number: int
    fields: list[str]

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"line {self.line_number}: {message}")

    def check_row_values(self, start: int, row_names: set[str]) -> None:
        """Check the pairs of row name and value from the field at index `start` on."""
        for name in self.fields[start::2]:
            if name not in row_names:
                self.fail(f'row "{name}" is not in ROWS. {format_suggestion(name, row_names)}')
        self.check_numbers(self.fields[start + 1 :: 2])

    def check_numbers(self, values: Sequence[str]) -> None:
        for value in values:
            if not _NUMBER.fullmatch(value):
                self.fail(f'expected a number, got "{value:.40}"')


def normalize_mps(lines: Sequence[str]) -> list[str]:
    """Validate an MPS file, and return its lines with the objective sense in standard form.

    Raises:
        InputError: If HiGHS could misread the file, or if solvers disagree on its meaning.
    """
    sections = _split_sections(lines)
    row_names = _read_rows(sections["ROWS"], sections["OBJNAME"])
    column_names, integer_columns = _read_columns(sections["COLUMNS"], row_names)
    _check_row_values("RHS", sections["RHS"], row_names)
    _check_row_values("RANGES", sections["RANGES"], row_names)
    bounded_columns = _read_bounded_columns(sections["BOUNDS"], column_names)
    for name, record in integer_columns.items():
        if name not in bounded_columns:
            record.fail(
                f'integer column "{name}" has no bounds, which some solvers read as binary and '
                "others as unbounded; add a BV, UP or PL bound"
            )
    sense = _read_sense(lines, sections["OBJSENSE"] + sections["OBJSENS"])
    normalized = ["NAME", "OBJSENSE", f" {sense}"]
    for section in _DATA_SECTIONS:
        normalized.append(section)
        normalized.extend(" " + " ".join(record.fields) for record in sections[section])
    return normalized


def _split_sections(lines: Sequence[str]) -> dict[str, list[_Record]]:
    """Group the data lines by section. A value on a header line counts as a data line."""
    sections: dict[str, list[_Record]] = defaultdict(list)
    section = ""
    for line_number, line in enumerate(lines, start=1):
        record = _Record(line_number, line.split())
        if not record.fields or line.lstrip().startswith("*"):
            continue
        keyword = record.fields[0].upper()
        is_alone = len(record.fields) == 1
        is_indented = line[0].isspace()
        if keyword in _UNSUPPORTED_SECTIONS and (is_alone or not is_indented):
            record.fail(f"{_UNSUPPORTED_SECTIONS[keyword]} (section {keyword}) are not supported")
        if section == "ENDATA":
            record.fail("expected no data after ENDATA")
        in_preamble = section not in _DATA_SECTIONS
        if keyword in _HEADERS_WITH_VALUE and (in_preamble or (not is_indented and is_alone)):
            section = keyword
            if not is_alone:
                sections[section].append(_Record(line_number, record.fields[1:]))
        elif keyword in _DATA_SECTIONS and is_alone:
            section = keyword
        elif section in ("", "NAME") or (is_alone and not in_preamble):
            record.fail(f'section "{record.fields[0]:.40}" is not supported')
        else:
            sections[section].append(record)
    return sections


def _read_sense(lines: Sequence[str], records: list[_Record]) -> str:
    """Return MAX or MIN, as OBJSENSE says or by default.

    A comment cannot set the sense. PuLP 3 writes `*SENSE:Maximize` above the objective as it is,
    and PuLP 4 writes the same comment above the negated objective.
    """
    senses = set()
    for record in records:
        value = " ".join(record.fields)
        if not (match := _SENSE.fullmatch(value)):
            record.fail(f'OBJSENSE is "{value:.40}"; expected MAX or MIN')
        senses.add(match[1].upper())
    if len(senses) > 1:
        raise InputError("it declares both MAX and MIN as the objective sense; keep one")
    if senses:
        return senses.pop()
    for line_number, line in enumerate(lines, start=1):
        if _MAXIMIZATION_COMMENT.match(line):
            raise InputError(
                f"line {line_number}: a comment mentions maximization, but does not tell whether "
                "the objective is already negated. Before ROWS, add the line OBJSENSE MAX if its "
                "coefficients are profits, or OBJSENSE MIN if they are costs. In PuLP, call "
                "writeMPS with with_objsense=True"
            )
    return "MIN"


def _read_rows(records: list[_Record], objective_names: list[_Record]) -> set[str]:
    """Return the row names. OBJNAME must name the first N row, which is the one HiGHS uses."""
    row_types: dict[str, str] = {}
    for record in records:
        if len(record.fields) != 2 or record.fields[0] not in ("N", "L", "G", "E"):
            record.fail("expected a row type (N, L, G or E) and one name without spaces")
        row_type, name = record.fields
        if name in row_types:
            record.fail(f'row "{name}" is defined twice')
        row_types[name] = row_type
    first_objective = next((name for name in row_types if row_types[name] == "N"), None)
    for record in objective_names:
        if record.fields != [first_objective]:
            record.fail(f'OBJNAME is "{record.fields[0]}"; make that row the first of type N')
    return set(row_types)


def _read_columns(
    records: list[_Record], row_names: set[str]
) -> tuple[set[str], dict[str, _Record]]:
    """Return all column names, and the first record of each column between integer markers."""
    column_names: set[str] = set()
    integer_columns: dict[str, _Record] = {}
    is_integer = False
    for record in records:
        if record.fields[1] == "'MARKER'":
            if record.fields[2:] not in (["'INTORG'"], ["'INTEND'"]):
                record.fail("expected the marker 'INTORG' or 'INTEND'")
            is_integer = record.fields[2] == "'INTORG'"
            continue
        if len(record.fields) not in (3, 5):
            record.fail("expected a column name and one or two pairs of row name and value")
        record.check_row_values(1, row_names)
        column_names.add(record.fields[0])
        if is_integer:
            integer_columns.setdefault(record.fields[0], record)
    return column_names, integer_columns


def _check_row_values(section: str, records: list[_Record], row_names: set[str]) -> None:
    """Check RHS or RANGES lines: an optional set name, then pairs of row name and value."""
    set_names: set[str] = set()
    for record in records:
        name_count = len(record.fields) % 2
        record.check_row_values(name_count, row_names)
        set_names.update(record.fields[:name_count])
        _check_single_set(section, set_names, record)


def _read_bounded_columns(records: list[_Record], column_names: set[str]) -> set[str]:
    """Check BOUNDS lines (type, optional set name, column, value), and return their columns."""
    set_names: set[str] = set()
    bounded_columns: set[str] = set()
    for record in records:
        bound_type, *names = record.fields
        if bound_type not in _BOUND_TYPES_WITH_VALUE + _BOUND_TYPES_WITHOUT_VALUE:
            record.fail(f'bound type "{bound_type:.40}" is not supported')
        if bound_type in _BOUND_TYPES_WITH_VALUE or len(names) == 3:
            record.check_numbers([names.pop()])
        if len(names) not in (1, 2):
            record.fail("expected a bound type, a set name, a column name and a value")
        column = names.pop()
        if column not in column_names:
            record.fail(
                f'column "{column}" is not in COLUMNS. {format_suggestion(column, column_names)}'
            )
        bounded_columns.add(column)
        set_names.update(names)
        _check_single_set("BOUNDS", set_names, record)
    return bounded_columns


def _check_single_set(section: str, set_names: set[str], record: _Record) -> None:
    if len(set_names) > 1:
        listed = " and ".join(f'"{name}"' for name in sorted(set_names))
        record.fail(f"{section} has the sets {listed}, and solvers differ on which apply; keep one")


_INDEX = re.compile(r"(?<=\w)\[([^\[\]\s^*]*)\]")
_BINARY_SECTION = re.compile(
    r"^\s*bin(?:ary|aries)?\s(.*?)^\s*(?:gen(?:erals?)?|integers?|bounds?|semis?|end)\b",
    re.IGNORECASE | re.MULTILINE | re.DOTALL,
)
_HARMLESS_MESSAGE = re.compile(
    r"the coefficients are summed|LI/UI/SI column .* not integer|ignored 0 duplicate values and"
)
"""HiGHS keeps repeated terms, and integer bounds such as 2.5 or Pyomo's 10E20."""
_MIN_PARSED_COEFFICIENT = 1e-12
"""The lowest `small_matrix_value` that HiGHS accepts. It warns of the entries that it drops."""
_MIN_SOLVER_COEFFICIENT = 1e-9
"""HiGHS and SCIP treat matrix entries up to this magnitude as zero."""
_MIN_ROW_NORM = 1e-4
"""A row with only smaller coefficients is rescaled, as feasibility tolerances are absolute."""


@frozen(kw_only=True, eq=False)
class LinearModel:
    """A MILP to be minimized, as plain arrays that can go to any worker.

    Attributes:
        names: Each variable's, as `normalize_name` gives it.
        rows: With `columns` and `values`, the entries of the matrix. The other fields are those
            of a `Formulation`.
    """

    names: tuple[str, ...]
    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    integer: Mask
    rows: Indices
    columns: Indices
    values: Floats
    row_lower: Floats
    row_upper: Floats

    def to_formulation(
        self, outputs: list[Expression], series: dict[str, Expression]
    ) -> Formulation:
        """Return the model with some of its variables as outputs and named series."""
        size = len(self.names)
        return Formulation(
            cost=self.cost.copy(),
            quadratic=np.zeros(size),
            offset=self.offset,
            lower=self.lower.copy(),
            upper=self.upper.copy(),
            integer=self.integer.copy(),
            matrix=CooMatrix(self.rows, self.columns, self.values, (len(self.row_lower), size)),
            row_lower=self.row_lower.copy(),
            row_upper=self.row_upper.copy(),
            outputs=stack_coefficients(outputs, size),
            series=series,
        )


def normalize_name(name: str) -> str:
    """Write `p[1]` as `p(1)`. Some tools put square brackets in LP files, and HiGHS takes none."""
    return _INDEX.sub(r"(\1)", name)


def read_model_file(path: Path) -> LinearModel:
    """Return a file's model. A maximized objective is a profit, and so changes its sign.

    Raises:
        InputError: If any part of the file would be dropped, or has more than one meaning.
    """
    import highspy

    suffix = Path(path.name.casefold().removesuffix(".gz")).suffix
    if suffix not in (".lp", ".mps"):
        raise InputError("its name must end in .lp or .mps, or in .lp.gz or .mps.gz")
    if not path.is_file():
        raise InputError("there is no such file")
    lines = re.split(r"\r\n?|\n", decode_text(read_file_bytes(path)))
    last_keyword = "end" if suffix == ".lp" else "endata"
    if not any(line.casefold().split()[-1:] == [last_keyword] for line in lines):
        raise InputError(f"it lacks the last line, {last_keyword.upper()}, so it may be cut short")
    model = _parse_lp(lines) if suffix == ".lp" else _run_parser(normalize_mps(lines), suffix)
    lp = model.lp_
    matrix = model.lp_.a_matrix_
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_)
    if np.any(model.hessian_.value_):
        raise InputError("its objective is quadratic; make it piecewise linear")
    for column in np.flatnonzero(kinds > int(highspy.HighsVarType.kInteger)):
        name = lp.col_names_[column]
        raise InputError(f'its variable "{name}" is semi-continuous; switch it by a binary one')
    sign = -1.0 if lp.sense_ == highspy.ObjSense.kMaximize else 1.0
    linear_model = LinearModel(
        names=tuple(map(normalize_name, lp.col_names_)),
        cost=sign * np.array(lp.col_cost_, float),
        offset=sign * lp.offset_,
        lower=np.array(lp.col_lower_, float),
        upper=np.array(lp.col_upper_, float),
        integer=kinds > 0,
        rows=np.array(matrix.index_, np.intp),
        columns=np.repeat(np.arange(lp.num_col_), np.diff(matrix.start_)),
        values=np.array(matrix.value_, float),
        row_lower=np.array(lp.row_lower_, float),
        row_upper=np.array(lp.row_upper_, float),
    )
    _check_variables(linear_model)
    return _scale_small_rows(linear_model)


def _parse_lp(lines: list[str]) -> Any:
    """Return the HiGHS model of an LP file, whose variables need no declaration."""
    code = "\n".join(line.partition("\\")[0] for line in lines)
    words = set(re.findall(r"[^\s:+*<>=-]+", code))
    for word in words:
        if normalize_name(word) != word and normalize_name(word) in words:
            raise InputError(f'it has both "{word}" and "{normalize_name(word)}"; rename one')
    code = normalize_name(code)
    model = _run_parser(code.split("\n"), ".lp")
    lp = model.lp_
    names = lp.col_names_
    is_used = (np.diff(lp.a_matrix_.start_) > 0) | (np.array(lp.col_cost_) != 0)
    used_names = {names[column].casefold(): names[column] for column in np.flatnonzero(is_used)}
    for column in np.flatnonzero(~is_used):
        if similar_name := used_names.get(names[column].casefold()):
            raise InputError(
                f'its variable "{names[column]}" is in no constraint and has no cost, and names '
                f'are case-sensitive. Did you mean "{similar_name}"?'
            )
    # HiGHS lets a negative lower bound override the domain of a binary variable.
    binary_names = set(" ".join(_BINARY_SECTION.findall(code)).split())
    for name, lower in zip(names, lp.col_lower_, strict=True):
        if lower < 0 and name in binary_names:
            raise InputError(f'its binary variable "{name}" has the lower bound {lower:g}')
    return model


def _run_parser(lines: list[str], suffix: str) -> Any:
    """Return the model that HiGHS reads, unless its log reports an error or discarded data."""
    import highspy

    problems: list[str] = []

    def record_problem(event: Any) -> None:
        is_problem = event.message.startswith(("WARNING:", "ERROR:"))
        if is_problem and not _HARMLESS_MESSAGE.search(event.message):
            problems.append(event.message.partition(":")[2].strip())

    solver = highspy.Highs()
    solver.setOptionValue("log_to_console", False)
    solver.setOptionValue("small_matrix_value", _MIN_PARSED_COEFFICIENT)
    solver.cbLogging.subscribe(record_problem)
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory, f"model{suffix}")
        copy.write_text("\n".join([*lines, ""]), "utf-8")
        status = solver.readModel(str(copy))
    if status == highspy.HighsStatus.kError or not solver.getNumCol():
        problems.append("it has no variables")
    if problems:
        cause = problems[0].replace(f"{copy}:", "line ")
        if "at/below tolerance" in cause:
            cause += ". Rescale the constraint or the variable, or remove the coefficient"
        raise InputError(f"HiGHS cannot read it as {suffix[1:].upper()} exactly: {cause}")
    return solver.getModel()


def _check_variables(model: LinearModel) -> None:
    """Check that names are unique, costs are finite, and bounds are consistent."""
    for name, count in Counter(model.names).items():
        if count > 1:
            raise InputError(f'it has {count} variables named "{name}"; rename one')
    for column in np.flatnonzero(~np.isfinite(model.cost)):
        raise InputError(f'the cost of its variable "{model.names[column]}" is not finite')
    for column in np.flatnonzero(model.lower > model.upper):
        raise InputError(
            f'its variable "{model.names[column]}" has the lower bound {model.lower[column]:g}, '
            f"above its upper bound {model.upper[column]:g}. The default lower bound is 0"
        )


def _scale_small_rows(model: LinearModel) -> LinearModel:
    """Multiply each row of small coefficients by a power of two, which is exact.

    Raises:
        InputError: If solvers would still drop a coefficient that can affect its row.
    """
    row_norms = np.zeros(len(model.row_lower))
    np.maximum.at(row_norms, model.rows, np.abs(model.values))
    factors = np.where(row_norms < _MIN_ROW_NORM, np.ldexp(1.0, -np.frexp(row_norms)[1]), 1.0)
    values = model.values * factors[model.rows]
    max_magnitudes = np.maximum(np.abs(model.lower), np.abs(model.upper))
    for entry in np.flatnonzero(np.abs(values) <= _MIN_SOLVER_COEFFICIENT):
        column = model.columns[entry]
        if abs(values[entry]) * max_magnitudes[column] > _MIN_SOLVER_COEFFICIENT:
            raise InputError(
                f'its variable "{model.names[column]}" has the coefficient '
                f"{model.values[entry]:g}, which solvers treat as zero; rescale the variable"
            )
    return evolve(
        model,
        values=values,
        row_lower=model.row_lower * factors,
        row_upper=model.row_upper * factors,
    )
