"""Under mpiexec, a failure on one rank ends all: the others would wait for it for ever."""

import os
import sys

from mpi4py import MPI

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        text = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}\n"
        item.config.pluginmanager.getplugin("capturemanager").suspend_global_capture(in_=True)
        os.write(sys.__stderr__.fileno(), text.encode())
        MPI.COMM_WORLD.Abort(1)
    return report
