"""Real services for any test: an open one and one with keys, and the order that starts them least often."""

import gc
from types import SimpleNamespace

import pytest

from benchmarks.serving import launched, serving
from tests.service.support import KEYS, PARTNER, QUICK_RECOVERY, connect

WAITING = {"faults", "launcher", "deployment", "surroundings", "store", "limits", "stored_format", "first_start"}
"""These files mostly wait for processes of their own. As one group they never leave a core idle together."""
LONG_GROUPS = ["served", "waiting", "sound_filters", "fitting", "pairs", "precision"]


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


@pytest.fixture(scope="session")
def keyed(tmp_path_factory):
    """A service with keys, and a connection for each. It keeps results for less time than `Client.propagate` asks."""
    directory = tmp_path_factory.mktemp("keyed")
    env = QUICK_RECOVERY | {
        "PROXFLOW_API_KEYS": " , ".join(KEYS.values()),
        "PROXFLOW_ALLOWED_ORIGINS": PARTNER + "/",
        "PROXFLOW_LOG_LEVEL": "DEBUG",
        "PROXFLOW_RESULT_TTL_SECONDS": 200,
    }
    with launched(directory / "data", 1, env) as (launcher, url):
        users = {name: connect(url, headers={"Authorization": f"Bearer {key}"}) for name, key in KEYS.items()}
        yield SimpleNamespace(**users, nobody=connect(url), url=url, directory=directory, launcher=launcher)


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """Each group of files goes to one process. The long ones go first, so that no core idles at the end."""
    served = {item.path for item in items if {"keyed", "service_url"} & {*item.fixturenames}}

    def group(item):
        name = item.path.stem.removeprefix("test_")
        return "served" if item.path in served else "waiting" if name in WAITING else name

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
    yield
    items.sort(key=lambda item: LONG_GROUPS.index(name) if (name := group(item)) in LONG_GROUPS else len(LONG_GROUPS))


def pytest_collection():
    """The collector would otherwise walk every imported library, again and again."""
    gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
