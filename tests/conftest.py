import gc
import os
import signal
import sys

import pytest
from hypothesis import HealthCheck, settings

from steadyprice.dual.step_rule import record_fallbacks
from steadyprice.runtime import progress

# A run in the background starts with Ctrl-C ignored, and its children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Frequent collections would traverse the large heap of pandas, PyPSA and CVXPY again and again.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Otherwise a test's standard error would depend on the speed of the machine.
progress.INTERVAL_SECONDS = 3600.0


@pytest.fixture(autouse=True)
def reject_fallbacks(request):
    """Fail a test whose search needs a fallback, which would otherwise hide a master's fault."""
    with record_fallbacks() as messages:
        yield
    assert not messages or request.node.get_closest_marker("allow_fallback"), messages


class NextPythonModule(pytest.Module):
    """A test module that is skipped if it imports a library with no build for Python 3.15."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            module_name = getattr(error.__cause__, "name", None)
            if module_name in ("cvxpy", "pypsa"):
                pytest.skip(f"{module_name} has no build for this Python")
            raise


def pytest_pycollect_makemodule(module_path, parent):
    if sys.version_info >= (3, 15):
        return NextPythonModule.from_parent(parent, path=module_path)
    return None


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="use every input, not a sample")


def pytest_configure(config):
    config.addinivalue_line("markers", "allow_fallback: the test makes a search stall")
    if config.getoption("--all"):
        os.environ["STEADYPRICE_RUN_ALL"] = "1"
