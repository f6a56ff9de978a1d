import gc
import os
from contextlib import nullcontext

import pytest

from tests.harness.warm import warm_workers

# Read when torch and NumPy are imported. Tests run side by side, each on one core.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make lives for ever, so no garbage collection need look through it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """No test reads or writes the user's own cache of references."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FBSDE_BENCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="session")
def _warm_workers(request):
    """Benchmarks get new processes, since they measure their time and memory."""
    with nullcontext() if request.config.getoption("benchmark_only") else warm_workers():
        yield
