import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

import proxflow
from tests.service.support import PATIENCE_SECONDS

QUIET_CHROMIUM = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    """A developer's own service and key stay out of the tests."""
    for name in ("PROXFLOW_URL", "PROXFLOW_API_KEY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def client(service_url):
    with proxflow.Client(service_url, api_key="") as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("Chromium is not on PATH")
    expect.set_options(timeout=1000 * PATIENCE_SECONDS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET_CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def window(browser):
    """A window costs four times as much as a tab, so the tests share one, which a blank tab keeps open."""
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        context.set_default_timeout(1000 * PATIENCE_SECONDS)
        context.new_page()
        yield context


@pytest.fixture
def page(window):
    """A tab, which must end with no exception from a script and nothing blocked by the page's own policy."""
    page, faults = window.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    yield page
    for tab in window.pages[1:]:
        tab.close()
    assert not faults
