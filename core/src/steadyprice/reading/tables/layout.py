"""The mapping from the fields of the case model to tables and columns.

Most columns follow from the annotations of the records. Derived columns, such as `marginal_cost`
and `reactance`, are simpler alternatives to a child table or to a computed value.
"""

import types
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
from attrs import asdict, evolve, fields, frozen

from steadyprice.annotations import expand_aliases, get_literal_values
from steadyprice.case import (
    Balance,
    Coupling,
    Interface,
    Line,
    Link,
    Mismatch,
    Outage,
    Profile,
    ThermalUnit,
    Unit,
)
from steadyprice.case.horizon import get_period_value
from steadyprice.errors import InputError, PluginError
from steadyprice.parsing.sheets import normalize_name
from steadyprice.reading.native.introspection import (
    StoredField,
    get_item_type,
    get_stored_fields,
    get_union_members,
    is_record,
    list_kinds,
    load_kind_class,
)
from steadyprice.reading.quadratic import MAX_CHORD_REL_ERROR, chords
from steadyprice.reading.tables.dimensions import COLUMN_DIMENSIONS, ColumnDimension

type Fields = dict[str, Any]

_COST_COLUMNS = ("no_load_cost", "marginal_cost", "quadratic_cost")
_ZERO_TOL = 1e-12
"""The absolute rounding error that a spreadsheet formula may leave in place of zero."""
_LINEARIZATION_NOTE = (
    "the quadratic cost is linearized, with an error of at most "
    f"{MAX_CHORD_REL_ERROR:.2%} of the cost at full output"
)


class DerivedColumnError(Exception):
    """The derived columns of a row are invalid, or conflict with the fields that they replace."""


@frozen
class DerivedColumns:
    """The derived columns of one table.

    Attributes:
        columns: The annotation of each column.
        preceding_column: The column after which they are inserted.
        replaced_field: The required field that they can replace.
        expand_record: Replaces them in a record by model fields, in place. Returns a description
            of the approximation, if there is one.
        collapse_record: The inverse, in place, applied only if the round trip is exact.
    """

    columns: Mapping[str, Any]
    preceding_column: str
    replaced_field: str
    expand_record: Callable[[Fields], str | None]
    collapse_record: Callable[[Fields], None] = lambda _: None

    def insert_into[Column](
        self, columns: dict[str, Column], make_column: Callable[[Any], Column]
    ) -> dict[str, Column]:
        """Return `columns` with the derived columns inserted after `preceding_column`."""
        items = list(columns.items())
        position = list(columns).index(self.preceding_column) + 1
        items[position:position] = [
            (name, make_column(annotation)) for name, annotation in self.columns.items()
        ]
        return dict(items)


def _expand_thermal(unit: Fields) -> str | None:
    if "startup_cost" in unit:
        if unit.get("startup_costs"):
            raise DerivedColumnError(
                "has both a startup_cost and rows in thermal_startup_costs.csv"
            )
        unit["startup_costs"] = [{"hours_off": 0.0, "cost": unit.pop("startup_cost")}]
    costs = {column: unit.pop(column) for column in _COST_COLUMNS if column in unit}
    if not costs:
        if unit["cost_curve"]:
            return None
        raise DerivedColumnError(
            "has no cost; give a marginal_cost, or rows in thermal_cost_curve.csv"
        )
    if unit["cost_curve"]:
        raise DerivedColumnError(f"has both a {min(costs)} and rows in thermal_cost_curve.csv")
    if "marginal_cost" not in costs:
        raise DerivedColumnError(f"has a {min(costs)} but no marginal_cost; give one, even if 0")
    for column, cost in costs.items():
        if np.isinf(cost).any():
            raise DerivedColumnError(
                f"has an infinite {column}; to keep it off, set forced to false"
            )
    no_load, marginal, quadratic = (costs.get(column, 0.0) for column in _COST_COLUMNS)
    try:
        unit["cost_curve"] = _build_cost_curve(unit, no_load, marginal, quadratic)
    except InputError as error:
        raise DerivedColumnError(f"has an infinite max_output, but {error}") from error
    is_approximate = np.max(np.abs(quadratic)) > _ZERO_TOL and len(unit["cost_curve"]) > 1
    return _LINEARIZATION_NOTE if is_approximate else None


def _collapse_thermal(unit: Fields) -> None:
    startup_costs = unit.get("startup_costs", ())
    if len(startup_costs) == 1 and startup_costs[0]["hours_off"] == 0:
        unit["startup_cost"] = unit.pop("startup_costs")[0]["cost"]
    curve = list(unit["cost_curve"])
    (min_output, first_cost), (max_output, last_cost) = (
        (get_period_value(point["output"], 0), get_period_value(point["cost"], 0))
        for point in (curve[0], curve[-1])
    )
    output_range = max_output - min_output
    marginal = round((last_cost - first_cost) / output_range, 9) if output_range > 0 else 0.0
    no_load = round(first_cost - marginal * min_output, 7)
    if _build_cost_curve(unit, no_load, marginal, 0.0) == curve:
        del unit["cost_curve"]
        unit["marginal_cost"] = marginal
        if no_load:
            unit["no_load_cost"] = no_load


def _build_cost_curve(
    unit: Fields, no_load: Profile, marginal: Profile, quadratic: Profile
) -> list[Fields]:
    points = chords(no_load, marginal, quadratic, unit.get("min_output", 0.0), unit["max_output"])
    return [asdict(point, recurse=False) for point in points]


def _expand_line(line: Fields) -> None:
    if ("reactance" in line) == ("susceptance" in line):
        raise DerivedColumnError("needs a reactance or a susceptance, and not both")
    if abs(line.get("reactance", 1)) < _ZERO_TOL:
        raise DerivedColumnError("has a reactance of zero; make its two buses one, or use a link")
    if "reactance" in line:
        line["susceptance"] = 1 / line.pop("reactance")


DERIVED_COLUMNS = {
    "thermal": DerivedColumns(
        {
            "marginal_cost": Profile,
            "no_load_cost": Profile,
            "quadratic_cost": Profile,
            "startup_cost": float,
        },
        "min_output",
        "cost_curve",
        _expand_thermal,
        _collapse_thermal,
    ),
    "lines": DerivedColumns({"reactance": float}, "target", "susceptance", _expand_line),
}
"""By table name."""


TABLE_FORMAT_VERSION = 1
ORDER_COLUMN = "order"
"""The column that preserves the order of units, or of couplings, across tables."""

BALANCE_TYPE_COLUMNS = tuple(field.name for field in fields(Balance) if field.kw_only)
"""The columns of `balances.csv` that are fields of `Balance` and not of its `Mismatch`."""

_NETWORK_RECORD_TYPES = {"line": Line, "link": Link, "interface": Interface, "outage": Outage}
_TABLE_AND_KEY_BY_KIND = {"valley": ("hydro", "valley"), "budget": ("budgets", "budget")}


@frozen
class CellType:
    """The valid values of a column.

    Attributes:
        scalar_types: A subset of `float`, `int`, `bool` and `str`.
        literals: The values of a `Literal`.
        is_optional: Whether `none` is valid.
        period_type: The type of each period's value, if the cell may name a profile.
        dimension: The physical dimension, if one is declared.
        accepts_list: Whether a JSON list that is not indexed by period is valid.
    """

    scalar_types: frozenset[type]
    literals: tuple[Any, ...]
    is_optional: bool
    period_type: CellType | None
    dimension: ColumnDimension | None = None
    accepts_list: bool = False

    @classmethod
    def from_annotation(cls, annotation: Any) -> CellType:
        """Return the cell type of `annotation`. Values of other types are stored as JSON."""
        members = get_union_members(expand_aliases(annotation))
        scalars = frozenset(member for member in members if member in (float, int, bool, str))
        item_types = map(cls.from_annotation, filter(None, map(get_item_type, members)))
        period_types = (item for item in item_types if item.scalar_types & scalars & {float, bool})
        literals = tuple(literal for member in members for literal in get_literal_values(member))
        return cls(scalars, literals, types.NoneType in members, next(period_types, None))

    def with_dimension(self, dimension: ColumnDimension | None) -> CellType:
        """Return a copy with `dimension` set, also in `period_type`."""
        period_type = self.period_type.with_dimension(dimension) if self.period_type else None
        return evolve(self, dimension=dimension, period_type=period_type)


@frozen
class TableLayout:
    """A table with one row per record.

    Attributes:
        name: The file name without `.csv`.
        noun: The noun for the top-level record in errors, such as `unit` or `line`.
        parent_columns: The foreign keys to the enclosing records, outermost first.
        columns: The type of each of the record's own columns.
        required: The fields that have no default.
        children: The child table of each field that holds a list of records.
        is_ordered: Whether the table may have `ORDER_COLUMN`.
    """

    name: str
    noun: str
    parent_columns: tuple[str, ...]
    columns: Mapping[str, CellType]
    required: frozenset[str]
    children: Mapping[str, TableLayout]
    is_ordered: bool = False

    @property
    def is_named(self) -> bool:
        """Whether child tables refer to its rows by name instead of by position."""
        return "name" in self.required

    def iter_tables(self) -> Iterator[TableLayout]:
        """Yield this table and its descendants."""
        yield self
        for child in self.children.values():
            yield from child.iter_tables()


@frozen
class CaseLayout:
    """The record tables that a case may have. `units` and `couplings` are keyed by kind."""

    balances: TableLayout
    units: Mapping[str, TableLayout]
    network: tuple[TableLayout, ...]
    couplings: Mapping[str, TableLayout]

    @property
    def table_names(self) -> list[str]:
        """The name of every table."""
        roots = (self.balances, *self.units.values(), *self.network, *self.couplings.values())
        record_tables = [layout.name for root in roots for layout in root.iter_tables()]
        return ["settings", "demand", "profiles", *record_tables]


def build_case_layout() -> CaseLayout:
    """Return the tables for all installed kinds of unit and of coupling."""
    balance_fields = get_stored_fields(Balance)
    stored_fields = {
        "name": balance_fields["name"],
        "demand": evolve(balance_fields["demand"], default=None),
        **get_stored_fields(Mismatch),
        **{name: balance_fields[name] for name in BALANCE_TYPE_COLUMNS},
    }
    layout = CaseLayout(
        _build_table_layout("balances", "balance", stored_fields, (), "balance", ()),
        dict(_iter_kind_layouts(Unit, ())),
        tuple(
            _build_table_layout(f"{noun}s", noun, get_stored_fields(record_type), (), noun, ())
            for noun, record_type in _NETWORK_RECORD_TYPES.items()
        ),
        {},
    )
    return evolve(layout, couplings=dict(_iter_kind_layouts(Coupling, layout.table_names)))


def _iter_kind_layouts(
    base_class: type, reserved_names: Collection[str]
) -> Iterator[tuple[str, TableLayout]]:
    """Yield each kind with its table. A name in `reserved_names` gets the prefix `coupling_`."""
    for kind in list_kinds(base_class):
        try:
            record_type = load_kind_class(base_class, kind)
            noun = "unit" if base_class is Unit else getattr(record_type, "noun", "coupling")
            name, key = _TABLE_AND_KEY_BY_KIND.get(
                kind, (normalize_name(kind.replace("/", "_")), normalize_name(noun))
            )
            name = f"coupling_{name}" if name in reserved_names else name
            dimension_key = "thermal" if issubclass(record_type, ThermalUnit) else name
            table = _build_table_layout(
                name, noun, get_stored_fields(record_type), (), key, (record_type,), dimension_key
            )
        except PluginError:
            continue  # A broken plugin affects only the cases that have its table.
        yield kind, evolve(table, is_ordered=True)


def _build_table_layout(
    name: str,
    noun: str,
    fields: Mapping[str, StoredField],
    parent_columns: tuple[str, ...],
    key_column: str,
    ancestor_types: tuple[type, ...],
    dimension_key: str = "",
) -> TableLayout:
    """Build the layout of a record's table, and recursively of its child tables.

    Args:
        name: The table name.
        noun: As in `TableLayout`.
        fields: The stored fields of the record.
        parent_columns: As in `TableLayout`.
        key_column: The name of the foreign key to this table in its child tables.
        ancestor_types: The enclosing record types, which end the recursion of a cyclic type.
        dimension_key: The key in `COLUMN_DIMENSIONS`. The default is `name`.
    """
    dimension_key = dimension_key or name
    columns = {}
    children = {}
    for field in fields.values():
        item_type: Any = get_item_type(field.annotation)
        is_record_list = is_record(item_type) and item_type not in ancestor_types
        if is_record_list and (field.required or field.default == ()):
            child_fields = get_stored_fields(item_type)
            keys = (*parent_columns, key_column)
            children[field.name] = _build_table_layout(
                f"{name}_{normalize_name(field.name)}",
                noun,
                child_fields,
                tuple(f"in_{key}" if key in child_fields else key for key in keys),
                field.name.removesuffix("s"),
                (*ancestor_types, item_type),
                f"{dimension_key}_{normalize_name(field.name)}",
            )
        else:
            cell_type = CellType.from_annotation(field.annotation)
            columns[field.name] = evolve(cell_type, accepts_list="listed" in field.metadata)
    required = frozenset(field.name for field in fields.values() if field.required)
    if derived := DERIVED_COLUMNS.get(name):
        columns = derived.insert_into(columns, CellType.from_annotation)
        required -= {derived.replaced_field}
    dimensions = COLUMN_DIMENSIONS.get(dimension_key, {})
    for column, cell_type in columns.items():
        columns[column] = cell_type.with_dimension(dimensions.get(column))
    return TableLayout(name, noun, parent_columns, columns, required, children)
