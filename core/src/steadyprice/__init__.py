"""Convex hull prices for unit commitment, stabilized against inexact subproblem solutions.

```python
import steadyprice

case = steadyprice.read_case("example:synthetic")
result = steadyprice.solve(case, steadyprice.Pipeline(stabilizers=["tv:alpha=50"]))
print(result.prices["energy"], result.bound)
```
"""

from typing import TYPE_CHECKING

from steadyprice.errors import (
    CaseWarning,
    InfeasibleError,
    InputError,
    PluginError,
    SteadypriceError,
    WindowError,
    WorkersLostError,
    format_suggestion,
)
from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.api.comparison.compare import compare
    from steadyprice.api.minimize import Minimum, minimize
    from steadyprice.api.rolling.roll import roll
    from steadyprice.api.settle import settle_schedule
    from steadyprice.api.solve import solve
    from steadyprice.api.stochastic.solve import solve_stochastic
    from steadyprice.api.sweep import sweep
    from steadyprice.case import Case
    from steadyprice.pipeline.hooks import hookimpl
    from steadyprice.pipeline.pipeline import Pipeline
    from steadyprice.pipeline.registry import Registrar
    from steadyprice.reading import read_case, write_case
    from steadyprice.reading.pipeline_file import read_pipeline
    from steadyprice.results.files import read_result, write_result
    from steadyprice.results.formatting import (
        format_amount,
        format_count,
        format_list,
        format_percent,
    )
    from steadyprice.results.result import Iteration, Result
    from steadyprice.results.rules import RuleSettlement
    from steadyprice.results.runs import Run
    from steadyprice.results.scenarios import StochasticValue
    from steadyprice.results.windows import Window
    from steadyprice.runtime.atomic import write_atomically
    from steadyprice.runtime.outputs import write_report_files
    from steadyprice.runtime.progress import report_progress
    from steadyprice.settlement.verification import Verdict, check

__version__ = "0.2.0"

__all__ = [
    "Case",
    "CaseWarning",
    "InfeasibleError",
    "InputError",
    "Iteration",
    "Minimum",
    "Pipeline",
    "PluginError",
    "Registrar",
    "Result",
    "RuleSettlement",
    "Run",
    "SteadypriceError",
    "StochasticValue",
    "Verdict",
    "Window",
    "WindowError",
    "WorkersLostError",
    "check",
    "compare",
    "format_amount",
    "format_count",
    "format_list",
    "format_percent",
    "format_suggestion",
    "hookimpl",
    "minimize",
    "on_first_use",
    "read_case",
    "read_pipeline",
    "read_result",
    "report_progress",
    "roll",
    "settle_schedule",
    "solve",
    "solve_stochastic",
    "sweep",
    "write_atomically",
    "write_case",
    "write_report_files",
    "write_result",
]

# Names are imported on first use, so that `steadyprice --help` does not wait for NumPy.
_LAZY_EXPORTS = {
    "Case": "case",
    "Iteration": "results.result",
    "Minimum": "api.minimize",
    "Pipeline": "pipeline.pipeline",
    "Registrar": "pipeline.registry",
    "Result": "results.result",
    "RuleSettlement": "results.rules",
    "Run": "results.runs",
    "StochasticValue": "results.scenarios",
    "Verdict": "settlement.verification",
    "Window": "results.windows",
    "check": "settlement.verification",
    "compare": "api.comparison.compare",
    "format_amount": "results.formatting",
    "format_count": "results.formatting",
    "format_list": "results.formatting",
    "format_percent": "results.formatting",
    "hookimpl": "pipeline.hooks",
    "minimize": "api.minimize",
    "read_case": "reading",
    "read_pipeline": "reading.pipeline_file",
    "read_result": "results.files",
    "report_progress": "runtime.progress",
    "roll": "api.rolling.roll",
    "settle_schedule": "api.settle",
    "solve": "api.solve",
    "solve_stochastic": "api.stochastic.solve",
    "sweep": "api.sweep",
    "write_atomically": "runtime.atomic",
    "write_case": "reading",
    "write_report_files": "runtime.outputs",
    "write_result": "results.files",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(__name__, _LAZY_EXPORTS)
