"""The status that progress messages show during a recovery."""

import math

from steadyprice import report_progress


def report_stage(stage: str, gap: float) -> None:
    """Report `stage` and the relative `gap`, which is infinite without a feasible schedule."""
    report_progress(f"{stage}, no schedule yet" if gap == math.inf else f"{stage}, gap {gap:.3%}")
