"""The store and Celery read one URL, each in its own spelling, and must reach the same database."""

import ssl

import pytest
from kombu import Connection

from worker.broker import broker_options


def parameters(url):
    options = broker_options(url)
    return Connection(options["broker_url"], ssl=options.get("broker_use_ssl", False)).info()


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        (
            "redis://user:p%40ss@store.example:7000/3",
            {"userid": "user", "password": "p@ss", "virtual_host": "3"},
        ),
        ("redis://store.example?db=4&socket_timeout=9", {"hostname": "store.example", "virtual_host": "4"}),
        ("redis://store.example?password=p%40ss", {"password": "p@ss", "ssl": False}),
        ("rediss://store.example", {"ssl": {"ssl_cert_reqs": ssl.CERT_REQUIRED}}),
        (
            "rediss://store.example?ssl_ca_certs=/ca.pem",
            {"ssl": {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_ca_certs": "/ca.pem"}},
        ),
        ("unix:///run/store.sock?db=5", {"hostname": "redis+socket:///run/store.sock?virtual_host=5"}),
    ],
)
def test_celery_gets_the_same_server_login_and_database(url, expected):
    assert expected.items() <= parameters(url).items()
