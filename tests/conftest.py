import gc
import os

import pytest

from tests import forks

# Test processes run side by side, and their matrices are far too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.conformance.properties")


def pytest_configure():
    forks.enable()


def pytest_collection_finish():
    """Simulations hold millions of small objects, which the collector would walk again and again."""
    gc.freeze()
    gc.set_threshold(200_000, 50)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that lacks a program or a package")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Only the recordings may be missing: they are other people's data, and no part of the project."""
    report = yield
    if report.skipped and item.config.getoption("--no-skips") and "recording" not in report.longrepr[-1]:
        report.outcome, report.longrepr = "failed", f"No test may be skipped. {report.longrepr[-1]}"
    return report
