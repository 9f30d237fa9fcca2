"""The protocols between the core and its plugin components, which are called parts.

A part is a frozen attrs class whose fields are its options. It holds settings only: whatever
changes during a run lives in the object that its main method returns.

| Part | Main method | Running state | Optional capabilities |
|---|---|---|---|
| `Oracle` | `prepare` | `Subproblems` | Declared in `OracleCapabilities` |
| `Stabilizer` | `penalty` | `Penalty` | `Targeted`, `Weighted`, `Tolerant` |
| `CaseStabilizer` | `penalties_for` | `Penalty` | `Weighted`, `Tolerant` |
| `BundleMaster` | `start` | `Stepper` | `Exploring` |
| `PrimalRecovery` | `recover` | | `Comparing` |
| `PricingRule` | `compute_prices` | | `CaseValidator` |
| `Executor` | `start` | `Workforce` | `Delegating` |
| `Reader` | `read` | | `ScheduleReader`, `ScheduleConverter` |
| `Example` | `build` | | |
| `Reporter` | `write` | | `Contrasting` |
| `StochasticModel` | `build_case` | | |

An optional protocol is structural: a part has it by having its members, without inheriting from it.
For a rolling horizon, a stabilizer may also be `Carried` or `Differencing`.

Prices are in currency per MWh, outputs in MW, and costs and objective values in currency.
"""

from typing import TYPE_CHECKING

from steadyprice.arrays import Commitment, Floats, Indices, Mask
from steadyprice.protocols.documents import (
    Contrasting,
    Example,
    ExternalSchedule,
    Reader,
    Reporter,
    ScheduleConverter,
    ScheduleReader,
)
from steadyprice.protocols.executors import Delegating, Executor, Job, Workforce
from steadyprice.protocols.masters import (
    BundleMaster,
    Centre,
    Exploring,
    Model,
    Proposal,
    Step,
    Stepper,
)
from steadyprice.protocols.oracles import (
    Answers,
    Oracle,
    OracleCapabilities,
    Pull,
    Query,
    Seams,
    Subproblems,
    port_count,
    values_of,
)
from steadyprice.protocols.recoveries import (
    Comparing,
    Mixture,
    PrimalRecovery,
    Recovered,
    RecoveryProblem,
)
from steadyprice.protocols.rules import (
    CaseValidator,
    DualSolveFunction,
    MakeWholeIntervals,
    PricingProblem,
    PricingRule,
    RulePrices,
)
from steadyprice.protocols.stabilizers import (
    Carried,
    CaseStabilizer,
    Conjugate,
    Constrained,
    Differencing,
    Formulated,
    Penalty,
    Stabilizer,
    Targeted,
    Tolerant,
    Weighted,
)
from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.protocols.stochastic import StochasticModel, StochasticSolution
else:
    __getattr__, __dir__ = on_first_use(
        __name__, dict.fromkeys(["StochasticModel", "StochasticSolution"], "stochastic")
    )

__all__ = [
    "Answers",
    "BundleMaster",
    "Carried",
    "CaseStabilizer",
    "CaseValidator",
    "Centre",
    "Commitment",
    "Comparing",
    "Conjugate",
    "Constrained",
    "Contrasting",
    "Delegating",
    "Differencing",
    "DualSolveFunction",
    "Example",
    "Executor",
    "Exploring",
    "ExternalSchedule",
    "Floats",
    "Formulated",
    "Indices",
    "Job",
    "MakeWholeIntervals",
    "Mask",
    "Mixture",
    "Model",
    "Oracle",
    "OracleCapabilities",
    "Penalty",
    "PricingProblem",
    "PricingRule",
    "PrimalRecovery",
    "Proposal",
    "Pull",
    "Query",
    "Reader",
    "Recovered",
    "RecoveryProblem",
    "Reporter",
    "RulePrices",
    "ScheduleConverter",
    "ScheduleReader",
    "Seams",
    "Stabilizer",
    "Step",
    "Stepper",
    "StochasticModel",
    "StochasticSolution",
    "Subproblems",
    "Targeted",
    "Tolerant",
    "Weighted",
    "Workforce",
    "port_count",
    "values_of",
]
