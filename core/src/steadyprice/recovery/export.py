"""Export of the monolithic MILP as an MPS file with readable names."""

import math
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from steadyprice.arrays import Indices
from steadyprice.case import Case
from steadyprice.case.network.formulation import MAX_CONTINGENCY_ROWS
from steadyprice.case.scaling.factors import Scaling, get_scaling
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.errors import CaseWarning, InputError
from steadyprice.formulation import Formulation, join
from steadyprice.formulation.mps_writer import MpsWriter
from steadyprice.formulation.problem import get_constraint_coo, weight_objective
from steadyprice.recovery.market import formulate_parts
from steadyprice.results.binding_limits import find_binding_contingency_keys
from steadyprice.results.result import Result
from steadyprice.runtime.output_kinds import MPS_EXPORT
from steadyprice.runtime.outputs import write_output
from steadyprice.runtime.progress import track_phase

MIN_MONEY_FACTOR = 2.0**-22
MAX_MONEY_FACTOR = 2.0**42
"""Between these factors of the currency, HiGHS solves the model with the case's own costs."""

MIN_BATCH_NONZEROS = 50_000
"""A batch of this size amortizes NumPy's call overhead, and still fits in the processor's cache."""

GZIP_LEVEL = 1
"""Higher levels take several times as long as building the model."""

GZIP_WINDOW_BITS = 16 + zlib.MAX_WBITS
"""Selects gzip's header and checksum."""


def write_mps(case: Case, path: Path | str, result: Result | None = None) -> None:
    """Write a case as one MILP in free MPS format, compressed if the path ends in `.gz`.

    A variable that is a unit's series is named like `G7.on[3]`, and any other like `G7.x52`.
    Balances are named like `energy[3]`, and other rows like `G7.r18`. Periods count from 1.

    The model is that of the normalized case. Comments at the end of the file list any scaling
    factors. The objective is in the case's currency unless solvers could not resolve its costs.

    Args:
        case: The market.
        path: The file to write.
        result: A result of the case. If given, only the contingency limits that have a shadow
            price in it, or that are binding in its schedule, are written.
    """
    limits = _select_contingency_limits(case, result)
    case = normalize_case(case)
    scaling = get_scaling(case)
    objective_factor = _choose_objective_factor(scaling)
    writer = _build_writer(case, limits, scaling.money / objective_factor)
    chunks = writer.finish(_describe_scaling(scaling, objective_factor))
    target = Path(path)
    if target.suffix.casefold() == ".gz":
        compressor = zlib.compressobj(GZIP_LEVEL, wbits=GZIP_WINDOW_BITS)
        with track_phase("Compressing the export"):
            chunks = [*map(compressor.compress, chunks), compressor.flush()]
    with track_phase("Writing the export"):
        write_output(target, chunks, MPS_EXPORT)
    if objective_factor != 1:
        warnings.warn(
            f"multiply the objective of {target} by {objective_factor:g}: in the case's currency, "
            "its costs are beyond the range of a solver's default tolerances",
            CaseWarning,
            stacklevel=2,
        )


def _choose_objective_factor(scaling: Scaling) -> float:
    """Return the amount of the case's currency that one unit of the objective stands for."""
    if MIN_MONEY_FACTOR <= scaling.money <= MAX_MONEY_FACTOR:
        return 1.0
    return 10.0 ** round(math.log10(scaling.money))


def _describe_scaling(scaling: Scaling, objective_factor: float) -> str:
    """Return MPS comment lines with the factors that convert the model to the case's units."""
    factors = {"objective": objective_factor, "power": scaling.power}
    factors = {name: factor for name, factor in factors.items() if factor != 1}
    for label, name in zip(_sanitize_names(scaling.commodities), scaling.commodities, strict=True):
        factors[f"series {label}"] = scaling.commodities[name]
    if not factors:
        return ""
    lines = [f"* {name} {factor!r}\n" for name, factor in factors.items()]
    return "* Multiply by these factors for the units of measure of the case:\n" + "".join(lines)


def _select_contingency_limits(case: Case, result: Result | None) -> Indices | None:
    """Return the keys of the contingency limits to write, or None for all."""
    if result is not None:
        return find_binding_contingency_keys(result, case)
    if case.grid is not None and case.grid.contingency_row_count > MAX_CONTINGENCY_ROWS:
        raise InputError(
            f"the network has {case.grid.contingency_row_count:,} contingency limits, too many to "
            "export. Solve the case, and pass its result (--result) to export only the binding ones"
        )
    return None


@track_phase("Exporting the case")
def _build_writer(case: Case, limits: Indices | None, objective_weight: float) -> MpsWriter:
    """Write the parts of `Market.of(case, limits)` in batches, so that few are in memory."""
    couplings = case.all_couplings
    owners = [*(unit.name for unit in case.units), *case.series]
    prefixes = [""] * len(owners) + [coupling.prefix for coupling in couplings]
    labels = list(_sanitize_names([*owners, *(coupling.name for coupling in couplings)]))
    periods = range(1, case.horizon.periods + 1)
    series_labels = labels[len(case.units) : len(owners)]
    balance_names = [f"{label}[{period}]" for label in series_labels for period in periods]
    model_name = next(_sanitize_names([case.name or "case"]))
    writer = MpsWriter(model_name, balance_names, case.demand.ravel())

    parts = []
    column_names: list[str] = []
    row_names: list[str] = []
    nonzero_count = 0
    for label, prefix, part in zip(labels, prefixes, formulate_parts(case, limits), strict=True):
        if part.cones:
            raise InputError(f'"{label}" has a conic constraint, which an MPS file cannot hold')
        parts.append(part)
        column_names += _build_column_names(label, prefix, part)
        row_names += _number_names(f"{label}.r", len(part.row_lower))
        nonzero_count += len(get_constraint_coo(part).values)
        if nonzero_count >= MIN_BATCH_NONZEROS + len(balance_names) or label == labels[-1]:
            block = weight_objective(join(parts), objective_weight)
            writer.add_block(block, column_names, row_names)
            parts.clear()
            column_names.clear()
            row_names.clear()
            nonzero_count = 0
    return writer


def _number_names(stem: str, count: int, suffix: str = "") -> list[str]:
    """Return `stem` followed by each number from 1 to `count`, and by `suffix`."""
    # Replacing and splitting is several times faster than formatting each name.
    return _build_name_template(count, suffix).replace("*", stem).split()


@lru_cache(maxsize=256)
def _build_name_template(count: int, suffix: str) -> str:
    return " ".join([f"*{number}{suffix}" for number in range(1, count + 1)])


def _build_column_names(owner: str, prefix: str, part: Formulation) -> list[str]:
    names = _number_names(f"{owner}.x", part.size)
    series_names = (name.removeprefix(prefix) for name in part.series)
    for label, series in zip(_sanitize_names(series_names), part.series.values(), strict=True):
        if series.columns.shape[1] == 1:
            suffix = "_change" if series.constant.any() else ""
            period_names = _number_names(f"{owner}.{label}{suffix}[", len(series), "]")
            columns = series.columns[:, 0].tolist()
            for period in np.flatnonzero(series.coefficients == 1).tolist():
                names[columns[period]] = period_names[period]
    return names


def _sanitize_names(names: Iterable[str]) -> Iterator[str]:
    """Make names safe for MPS readers, and keep them distinct."""
    used_labels = set()
    for position, name in enumerate(names, start=1):
        label = re.sub(r"[^A-Za-z0-9_:-]", "_", name)[:80]
        if label in used_labels:
            label += f"~{position}"
        used_labels.add(label)
        yield label
