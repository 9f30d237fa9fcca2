"""The windows of a rolling-horizon result."""

from attrs import frozen

from steadyprice.results.formatting import format_list
from steadyprice.results.result import Status


@frozen(kw_only=True)
class Window:
    """One window of a rolling horizon: its binding periods, and a look-ahead that was discarded.

    Prices are energy prices of the binding periods, in currency per MWh. None means unknown.

    Attributes:
        number: The window's number, from 1.
        first_period: Its first period in the whole horizon, counted from 1.
        time: The label of that period, if it has one.
        periods: The number of binding periods, which the result keeps.
        look_ahead: The number of further periods that were solved and discarded.
        mean_price: The load-weighted mean price.
        min_price: The lowest price at any bus.
        max_price: The highest price at any bus.
        cost: The cost of the binding periods, without mismatch penalties.
        make_whole: The make-whole payments that cover the units' losses in the binding periods.
        uplift: The lost opportunity cost of the whole window, times the fraction of its periods
            that are binding.
        objective: The total cost of the window's schedule, including the look-ahead.
        bound: A proven lower bound on `objective`, given the window's initial state. It implies
            nothing about the whole horizon.
        gap: (`objective` − `bound`) / |`objective`|.
        status: Why the window's dual solve stopped.
        iterations: The number of iterations of that solve.
        seconds: The wall-clock time for the window's prices, schedule and settlement.
        oracle_error: As in `Result`, for the whole window. None in results of releases up to 0.1.1.
    """

    number: int
    first_period: int
    time: str | None
    periods: int
    look_ahead: int
    mean_price: float
    min_price: float
    max_price: float
    cost: float
    make_whole: float | None
    uplift: float | None
    objective: float
    bound: float | None
    gap: float | None
    status: Status
    iterations: int
    seconds: float
    oracle_error: float | None = None

    @property
    def kept(self) -> slice:
        """The slice of the result's series that holds the binding periods."""
        return slice(self.first_period - 1, self.first_period - 1 + self.periods)


@frozen(kw_only=True)
class TerminalValue:
    """What one state is worth at the end of a window's look-ahead, according to the relaxation.

    Attributes:
        window: The window's number, from 1.
        period: The last period of its look-ahead, counted from 1.
        name: The name of the unit or the coupling.
        state: A series of the unit's schedule in that period, such as `level`, `power` or
            `volume:Upper`. For a budget it is `remaining`, the amount left for later periods. For a
            future cost it is a stock, whose value adds to those of its reservoirs.
        value: The decrease of the later periods' cost per unit of the state, such as currency per
            MWh or per hm³. For a reservoir it includes its own `water_value`.
        target: The state in the relaxation. None for a future cost, and for a budget window
            that has no limit.
    """

    window: int
    period: int
    name: str
    state: str
    value: float
    target: float | None


@frozen(kw_only=True)
class RollRecord:
    """The whole horizon of a roll of several windows, which a partial result does not cover.

    Attributes:
        period_count: The number of periods of the case.
        window_count: The number of windows, including those that are not finished.
        foresight: `relaxation`, or `none` if it was switched off or the relaxation has no solution.
        omissions: What the relaxation omits beyond integrality: any of `commitment`, `reserves`
            and `flow limits`.
        block_length: The number of consecutive periods that the relaxation averages into one.
        bound: The relaxation's proven lower bound on the cost of the whole horizon, or None.
    """

    period_count: int
    window_count: int
    foresight: str = "none"
    omissions: tuple[str, ...] = ()
    block_length: int = 1
    bound: float | None = None

    def describe_foresight(self) -> str:
        """Say what each window knew about later periods."""
        if self.foresight == "none":
            return "none, so each window sees only its look-ahead"
        text = "terminal values from a relaxation of the whole horizon"
        if self.block_length > 1:
            text += f", in blocks of {self.block_length:,} periods"
        return f"{text}, without {format_list(self.omissions)}" if self.omissions else text
