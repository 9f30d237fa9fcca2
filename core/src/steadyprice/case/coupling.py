"""The base class of networks, budgets and other constraints that link price series."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import Balance
from steadyprice.case.fields import Place
from steadyprice.case.horizon import Horizon, Past, Span
from steadyprice.case.verification import Audit
from steadyprice.formulation import Formulation

if TYPE_CHECKING:
    from steadyprice.case.case import Case
    from steadyprice.case.network.ptdf import PtdfModel


@frozen(kw_only=True)
class Coupling(ABC):
    """An LP that links several series, or several periods of one series, such as the network.

    A coupling needs no oracle: the master problem contains its formulation. A new kind is a frozen
    attrs subclass with `formulate` and `audit`. Register it as a `coupling` component to use it in
    case files.

    Attributes:
        name: Unique among the case's couplings.
        noun: The word for this kind of coupling in messages.
    """

    name: str

    noun: ClassVar[str] = "coupling"

    @property
    def prefix(self) -> str:
        """The prefix of its series names in the `flows` of a schedule."""
        return f"{self.name}/"

    def labelled(self, formulation: Formulation) -> Formulation:
        """Return a formulation with `prefix` added to the names of its series."""
        series = {self.prefix + name: values for name, values in formulation.series.items()}
        return evolve(formulation, series=series)

    def place(self, horizon: Horizon) -> Place:
        """Return the validation context for errors in the coupling's data."""
        return Place(self.noun, self.name, horizon)

    def balances(self) -> tuple[Balance, ...]:
        """Return the balances that the coupling requires. A case adds those that it lacks."""
        return ()

    def validate(self, horizon: Horizon, series: Sequence[str]) -> None:
        """Check the fields, given the case's series names. An override calls this first."""
        self.place(horizon).check_fields(self)

    @abstractmethod
    def formulate(self, case: Case) -> Formulation:
        """Return an LP with one port for each of the case's series, and outputs in MW.

        Its named series are stored in the `flows` of a schedule, as `<name>/<series>`.
        """

    @abstractmethod
    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Check feasibility and compute the cost, independently of the formulation.

        Args:
            flows: The series by their names in `formulate`. A schedule from a file may lack some.
            case: The case. The outputs of the result have one row for each of its series.
        """

    def carry(self, span: Span, past: Past) -> Coupling | None:
        """Slice the coupling to a rolling window like `Unit.carry`; None if that is unsupported."""
        return None

    def why_infeasible(self, runaway: Floats, case: Case) -> str | None:
        """Name the coupling's limit that makes the case infeasible, or return None.

        Args:
            runaway: The diverging prices times `case.measures`, normalized to a largest magnitude
                of 1, of shape (series, periods).
            case: The infeasible case.
        """
        return None

    def describe(self) -> str:
        """Return the phrase that names the coupling in a message."""
        return f'the {self.noun} "{self.name}"'

    def beside_grid(self, case: Case) -> Formulation:
        """Return the formulation without the lazily generated constraints of `grid`."""
        return self.formulate(case)

    def grid(self, case: Case) -> PtdfModel | None:
        """Return the PTDF model of the coupling's lazily generated flow limits, if it has any."""
        return None


def select_flows(coupling: Coupling, flows: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the series of `coupling` among the `flows` of a schedule, without their prefix."""
    prefix = coupling.prefix
    return {name.removeprefix(prefix): flows[name] for name in flows if name.startswith(prefix)}
