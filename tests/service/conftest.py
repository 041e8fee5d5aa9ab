import pytest

import proxflow
from tests.service.support import LASTING, connect, redis_server


@pytest.fixture(scope="session")
def http(service_url):
    with connect(service_url) as client:
        yield client


@pytest.fixture(scope="session")
def undisturbed():
    """What `LASTING` gives when nothing is killed."""
    return proxflow.propagate(LASTING)


@pytest.fixture(scope="module", params=["valkey", "redis"])
def server(request, tmp_path_factory):
    with redis_server(request.param, tmp_path_factory.mktemp(request.param)) as running:
        yield running
