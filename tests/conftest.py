import importlib.util
import os
import signal

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# A shell's background job starts with Ctrl-C ignored, and the tests that press it would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

HAS_IPOPT = importlib.util.find_spec("cyipopt") is not None


def pytest_runtest_setup(item):
    """Where cyipopt is absent, skip the cases for IPOPT and the tests that name it as a value."""
    if HAS_IPOPT:
        return
    parameters = getattr(getattr(item, "callspec", None), "params", {}).values()
    constants = item.function.__code__.co_consts if hasattr(item, "function") else ()
    values = () if "without_cyipopt" in item.name else (*parameters, *constants)
    if any(isinstance(value, str) and value == "ipopt" for value in values):
        pytest.skip("cyipopt is not installed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where cyipopt is absent, skip each test that fails with the error which says so."""
    report = yield
    if report.failed and not HAS_IPOPT and "needs the package cyipopt" in report.longreprtext:
        report.outcome = "skipped"
        report.longrepr = str(item.path), item.location[1] or 0, "cyipopt is not installed"
    return report
