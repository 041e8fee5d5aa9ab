"""Real services for any test: one that the session shares, and a way to start others."""

import gc
from contextlib import ExitStack

import pytest

from benchmarks.serving import serving


@pytest.fixture(scope="session", autouse=True)
def one_thread_by_default():
    """The suite's processes fill the cores already. Tests of threads ask for their own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("proxflow.common.run.available_cores", lambda: 1)
        yield


@pytest.fixture(scope="session")
def service_url():
    """A `proxflow serve` with two workers, default settings and no keys."""
    with serving(workers=2) as url:
        yield url


@pytest.fixture(scope="module")
def start_service():
    """`start_service(api_keys="a,b", max_states=3)` gives the URL of a service that lasts for the module."""
    with ExitStack() as stack:

        def start(workers=1, **settings):
            variables = {f"PROXFLOW_{name.upper()}": value for name, value in settings.items()}
            return stack.enter_context(serving(workers, variables))

        yield start


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The long files go first, so that in parallel the others fill their gaps and no core idles at the end."""
    first = "faults docs known_models launcher page walls plots run_command filters neighbours density_plot notebook"
    order = {f"test_{name}.py": place for place, name in enumerate(first.split())}
    items.sort(key=lambda item: order.get(item.path.name, len(order)))


def pytest_collection_finish():
    """The collector would otherwise walk every imported library, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
