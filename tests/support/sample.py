"""Whether slow tests and benchmarks run on all inputs, as `--all` asks, or on a sample."""

import os

import pytest

RUN_ALL = bool(os.environ.get("STEADYPRICE_RUN_ALL"))

skip_in_sample = pytest.mark.skipif(not RUN_ALL, reason="not in the sample; add --all")


def select_sample(names, count):
    """Return all of the names, or in the sample a few that are evenly spaced."""
    return list(names if RUN_ALL else names[:: max(1, len(names) // count)][:count])
