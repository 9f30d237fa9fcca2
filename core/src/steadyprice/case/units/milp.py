"""A unit whose model is the user's own LP or MPS file."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case.balance import get_energy_series
from steadyprice.case.fields import Place, Records, file_path, records
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.base import Unit
from steadyprice.errors import InputError, format_suggestion
from steadyprice.formulation import Expression, Formulation
from steadyprice.formulation.model_file import LinearModel, normalize_name, read_model_file
from steadyprice.formulation.solvers import is_unbounded

_PERIOD_PLACEHOLDER = "{t}"


@frozen(kw_only=True)
class MilpSeries:
    """An additional series in the schedule of a `MilpUnit`, with one variable per period.

    Attributes:
        name: The name in the schedule, such as `on` or `reserve`.
        variable: The name of the variables in the file, with `{t}` for the period number.
        supplies: The balance, such as `reserve`, to which the variables supply MW, or None.
    """

    name: str
    variable: str
    supplies: str | None = None


@frozen(kw_only=True)
class MilpUnit(Unit):
    """A unit whose feasible set and cost are those of a linear model in an LP or MPS file.

    The objective is the unit's cost over the whole horizon, without any market revenue.

    Attributes:
        file: The path of the model. In a case file, a relative path is resolved against the
            directory of that file.
        power: The name of the output variables in MW, with `{t}` for the period number, as in
            `p_{t}` or `p[{t}]`. A negative value is consumption.
        bus: The unit's bus, if the case has a network.
        first_period: The number of the first period in the file. By default 0 if the file has that
            variable, and otherwise 1.
        series: Additional variables to report, or to supply to other balances.
    """

    file: str = file_path()
    power: str
    bus: str | None = None
    first_period: int | None = None
    series: Records[MilpSeries] = records()
    _model: LinearModel = field(init=False, eq=False, repr=False)

    @_model.default
    def _read_model(self) -> LinearModel:
        try:
            return read_model_file(Path(self.file))
        except InputError as error:
            message = f'unit "{self.name}": file "{self.file}" cannot be used: {error}'
            raise InputError(message, self.name, "file") from error

    @property
    def ports(self) -> tuple[str, ...]:
        """Energy at the unit's bus, then the balances that its `series` supply."""
        supplied = (series.supplies for series in self.series if series.supplies)
        return get_energy_series(self.bus), *supplied

    def validate(self, place: Place) -> None:
        """Check that the named variables exist, and that the profit is bounded at any prices."""
        super().validate(place)
        series_names = ["power", *(series.name for series in self.series)]
        for key, names in (("name", series_names), ("supplies", self.ports)):
            for name, count in Counter(names).items():
                if count > 1:
                    place.fail("series", f'has a second use of "{name}" as {key}')
        problem = self.formulate(place.horizon)
        for columns, cost in _iterate_test_objectives(problem):
            if is_unbounded(evolve(problem.relaxed(), cost=cost)):
                subject = "its objective"
                if len(columns):
                    subject = f'variables such as "{self._model.names[columns[0]]}"'
                place.fail("file", f"puts no bound on {subject}; add one")

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the file's model, with the named variables as outputs and series."""
        context = Place("unit", self.name, horizon)
        columns = {name: column for column, name in enumerate(self._model.names)}
        first_period = self._find_first_period(columns, context)

        def select_variables(key: str, pattern: str) -> Expression:
            if _PERIOD_PLACEHOLDER not in pattern and horizon.periods > 1:
                context.fail(key, f'is "{pattern}"; write {{t}} for the period, as in "p_{{t}}"')
            names = [_expand_pattern(pattern, first_period + t) for t in range(horizon.periods)]
            for name in names:
                if name not in columns:
                    hint = format_suggestion(name, columns.keys() - names or columns)
                    context.fail(key, f'needs the variable "{name}", which its file lacks. {hint}')
            indices = np.array([[columns[name]] for name in names])
            return Expression(indices, np.ones(indices.shape), np.zeros(len(indices)))

        variables = {"power": select_variables("power", self.power)}
        outputs = [variables["power"]]
        for series in self.series:
            key = f'series["{series.name}"].variable'
            variables[series.name] = select_variables(key, series.variable)
            if series.supplies:
                outputs.append(variables[series.name])
        return self._model.to_formulation(outputs, variables)

    def _find_first_period(self, columns: dict[str, int], context: Place) -> int:
        """Reject a model with more periods than the case, as the rest would earn no revenue."""
        if self.first_period is not None or _PERIOD_PLACEHOLDER not in self.power:
            return self.first_period or 0
        first = 0 if _expand_pattern(self.power, 0) in columns else 1
        period_count = context.horizon.periods
        if _expand_pattern(self.power, first + period_count) in columns:
            context.fail(
                "power",
                f"has variables from {first} to {first + period_count} or beyond, and the case has "
                f"{period_count} periods. If that is meant, give first_period",
            )
        return first


def _expand_pattern(pattern: str, period: int) -> str:
    return normalize_name(pattern.replace(_PERIOD_PLACEHOLDER, str(period)))


def _iterate_test_objectives(problem: Formulation) -> Iterator[tuple[Indices, Floats]]:
    """Yield (columns, objective) pairs that are all bounded iff the cost and the outputs are.

    Output variables that are bounded on one side cannot offset each other, so one sum tests them
    all. Each free one needs two tests.
    """
    outputs = np.unique(problem.outputs.indices).astype(np.intp)
    yield outputs[:0], problem.cost
    no_lower = np.isinf(problem.lower[outputs])
    no_upper = np.isinf(problem.upper[outputs])
    groups = [(outputs[no_upper & ~no_lower], -1.0), (outputs[no_lower & ~no_upper], 1.0)]
    groups += [(free, sign) for free in outputs[no_lower & no_upper, None] for sign in (-1.0, 1.0)]
    for columns, sign in groups:
        if len(columns):
            yield columns, np.where(np.isin(np.arange(problem.size), columns), sign, 0.0)
