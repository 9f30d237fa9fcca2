"""The records that a run returns, and the files that store them.

Annotations refer to optional records through this package, which imports them lazily. A run
without them then does not pay for creating their classes.
"""

from typing import TYPE_CHECKING

from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.results.budgets import BudgetWindow
    from steadyprice.results.firmness import (
        Band,
        Explanation,
        Member,
        PriceRange,
        Tie,
        UnpricedMember,
    )
    from steadyprice.results.reservoirs import ReservoirState
    from steadyprice.results.rules import RuleSettlement
    from steadyprice.results.scenarios import ScenarioResult, StochasticValue
    from steadyprice.results.schedule import Schedule, Settlement
    from steadyprice.results.tradeoff import Comparison, SweepRow
    from steadyprice.results.windows import RollRecord, TerminalValue, Window
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {"BudgetWindow": "budgets", "ReservoirState": "reservoirs"}
        | dict.fromkeys(["ScenarioResult", "StochasticValue"], "scenarios")
        | dict.fromkeys(["Schedule", "Settlement"], "schedule")
        | dict.fromkeys(["Comparison", "SweepRow"], "tradeoff")
        | {"RuleSettlement": "rules"}
        | dict.fromkeys(["RollRecord", "TerminalValue", "Window"], "windows")
        | dict.fromkeys(
            ["Band", "Explanation", "Member", "PriceRange", "Tie", "UnpricedMember"], "firmness"
        ),
    )

__all__ = [
    "Band",
    "BudgetWindow",
    "Comparison",
    "Explanation",
    "Member",
    "PriceRange",
    "ReservoirState",
    "RollRecord",
    "RuleSettlement",
    "ScenarioResult",
    "Schedule",
    "Settlement",
    "StochasticValue",
    "SweepRow",
    "TerminalValue",
    "Tie",
    "UnpricedMember",
    "Window",
]
