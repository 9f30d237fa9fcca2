"""Conformance suites: checks of the mathematics that each protocol promises.

```python
from steadyprice.testing import check_stabilizer

def test_conformance():
    check_stabilizer("anchor:price=30,alpha=5")
```

Each raises `ConformanceError` at the first violation. A part may be given by name. The inputs are
the same on every run. Nothing is skipped unless the caller says so.
"""

from steadyprice.testing.assertions import ConformanceError
from steadyprice.testing.masters import check_master
from steadyprice.testing.oracles import check_oracle
from steadyprice.testing.records import check_coupling, check_unit
from steadyprice.testing.recoveries import check_recovery
from steadyprice.testing.rules import check_rule
from steadyprice.testing.stabilizers import check_stabilizer

__all__ = [
    "ConformanceError",
    "check_coupling",
    "check_master",
    "check_oracle",
    "check_recovery",
    "check_rule",
    "check_stabilizer",
    "check_unit",
]
