"""The page, in Chromium against real services."""

import json
import os
import re
import subprocess

import pytest
from playwright.sync_api import expect

import proxflow
from proxflow.examples import DESCRIPTIONS, example, example_names
from tests.service.support import DIVERGING, ENDLESS, KEYS, TINY, assert_same_numbers, eventually
from tests.usage.support import AWKWARD, EXPECTATIONS, FAR, MISTYPED, POINT, STATES, STUDY, WALLED, need, newest

PLOT = re.compile(r"/plot\?")


@pytest.fixture
def home(page, service_url):
    return visit(page, service_url)


@pytest.fixture
def plotless(window):
    """For a test that looks at no plot, since drawing one takes longer than the rest of it."""
    window.route(PLOT, lambda route: route.fulfill(content_type="image/png"))
    yield
    window.unroute(PLOT)


def visit(page, url):
    page.goto(url)
    expect(page.get_by_label("Request as JSON")).to_have_value(re.compile("potential"))
    return page


def run(page, request):
    text = request if isinstance(request, str) else json.dumps(request, ensure_ascii=False)
    page.get_by_label("Request as JSON").fill(text)
    page.get_by_role("button", name="Run", exact=True).click()


def column(page, table, index):
    expect(page.get_by_role("table", name=table)).to_be_visible()
    return page.get_by_role("table", name=table).locator(f"td:nth-child({index})").all_inner_texts()


def await_plot(page, kind):
    plot = page.get_by_alt_text(f"The {kind} plot")
    expect(plot).to_be_visible()
    assert plot.evaluate("image => image.decode().then(() => image.naturalWidth)") > 500


def copied_curl(page, **variables):
    """The copied command, and the job that it makes in a shell."""
    need("curl")
    page.get_by_role("button", name="Copy curl").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    command = page.evaluate("navigator.clipboard.readText()")
    output = subprocess.check_output(["sh", "-c", command], env=os.environ | variables | {"no_proxy": "*"})
    return command, json.loads(output)


def test_a_study_shows_its_regions_its_records_and_its_entropy(home):
    run(home, STUDY)
    await_plot(home, "regions")
    result = proxflow.propagate(STUDY)
    side, never = column(home, "Recorded", 2)
    assert (float(side), never) == (pytest.approx(result.events["out"].recorded["side"].value, abs=0.001), "n/a")
    assert [*map(float, column(home, "Region now", 6))] == pytest.approx(result.regions["now"].area.ravel(), rel=0.01)
    assert column(home, "Region none", 2) == ["n/a"]
    assert float(column(home, "Entropy", 3)[-1]) == pytest.approx(result.free_energy[-1], abs=0.001)
    for kind in ("recorded", "entropy"):
        home.get_by_role("button", name=kind).click()
        await_plot(home, kind)


def test_pick_an_example_run_it_and_see_everything(page, service_url, client):
    called = []
    page.on("request", lambda request: called.append(request.url))
    visit(page, service_url)
    editor = page.get_by_label("Request as JSON")
    for name in [*example_names(), "interest_rate"]:
        page.get_by_label("Example").select_option(name)
        expect(page.get_by_text(DESCRIPTIONS[name])).to_be_visible()
        assert json.loads(editor.input_value()) == example(name)

    editor.press("Control+Enter")
    await_plot(page, "moments")
    for kind in ("cloud", "marginals", "timings"):
        page.get_by_role("button", name=kind).click()
        await_plot(page, kind)
    result = client.result(newest(client))
    assert [float(cell) for cell in column(page, "Moments", 3)] == pytest.approx(result.mean[:, 0], abs=1e-5)
    assert [float(cell) for cell in column(page, "Quantiles", 7)] == pytest.approx(result.quantiles[:, 4, 0], abs=1e-4)
    with page.expect_download() as download:
        page.get_by_role("button", name="NPZ").click()
    assert_same_numbers(proxflow.Result.from_npz(download.value.path()), result)
    with page.expect_download() as download:
        page.get_by_role("button", name="Summary CSV").click()
    assert download.value.path().read_bytes() == result.to_csv("summary")
    assert copied_curl(page)[1]["result"]["mean"] == result.mean.tolist()
    assert all(url.removeprefix("blob:").startswith(service_url) for url in called)


def test_names_stay_text_on_a_phone_and_in_the_curl_command(home):
    home.set_viewport_size({"width": 320, "height": 700})
    request = AWKWARD | {"expectations": AWKWARD["expectations"] | {"it's `id` $HOME": 1}}
    run(home, request)
    assert column(home, "Moments", 2) == STATES * 2
    assert column(home, "Expectations", 2)[:4] == EXPECTATIONS
    await_plot(home, "moments")
    assert home.locator("b").count() == 0
    assert home.evaluate("document.documentElement.scrollWidth") == 320
    assert home.get_by_label("Example").evaluate("one => one.getBoundingClientRect().right") < 300
    assert list(copied_curl(home)[1]["result"]["expectations"]) == list(request["expectations"])


def test_a_phone_gets_one_column_of_the_chosen_states_and_times(home):
    home.set_viewport_size({"width": 360, "height": 700})
    run(home, TINY)
    await_plot(home, "density")
    assert home.get_by_alt_text("The density plot").evaluate("one => one.height > one.width && one.x + one.width < 360")
    home.locator("#first").select_option("y")
    with home.expect_response(re.compile("kind=density&states=y&times=1&narrow=true")) as reply:
        home.locator("#time").select_option("1")
    assert reply.value.ok


def test_every_expression_in_the_help_is_valid(home):
    samples = home.locator("#help kbd").all_text_contents()
    assert len(samples) > 20
    proxflow.validate(TINY | {"expectations": {sample: sample for sample in samples}})


def test_events_have_their_table_and_their_plot(home, client):
    run(home, WALLED)
    await_plot(home, "events")
    chances = client.result(newest(client)).events["x_upper"].probability
    assert [float(cell) for cell in column(home, "Events", 3)[::3]] == pytest.approx(chances, abs=1e-3)
    assert column(home, "Answers", 1)[0] == "chance of x_upper by t = 1"
    assert float(column(home, "Answers", 2)[0]) == pytest.approx(chances[-1], abs=1e-3)
    home.get_by_role("button", name="Timings").click()
    run(home, TINY)
    await_plot(home, "density")
    expect(home.get_by_role("button", name="Events")).to_be_hidden()


def test_errors_show_at_their_field(home, plotless):
    for request, marked, words in [
        (MISTYPED, '"2y"', "operator is missing"),
        (TINY | {"times": [1, 3, 2]}, "2", "must increase"),
        (TINY | {"sed": 1}, '"sed": 1', "Did you mean 'seed'"),
        (TINY | {"expectations": {"a/<b>": "z"}}, '"a/<b>": "z"', "'z'"),
        (TINY | {"initial": {"mean": [0, 0]}}, '"initial": {"mean": [0, 0]}', "required"),
        ('{\n "θ": NaN}', "NaN}", "line 2"),
    ]:
        run(home, request)
        expect(home.locator("#errors")).to_contain_text(words)
        expect(home.locator("mark")).to_have_text(marked)
    run(home, MISTYPED)
    home.get_by_role("button", name="/model/drift/1").click()
    home.keyboard.type('"-y"')
    expect(home.locator("mark")).to_have_count(0)
    home.keyboard.press("Control+Enter")
    assert column(home, "Moments", 2) == ["x", "y"] * 2
    expect(home.locator("#errors")).to_be_hidden()
    run(home, MISTYPED)
    expect(home.locator("#errors")).to_be_in_viewport()
    assert column(home, "Moments", 2) == ["x", "y"] * 2


def test_each_typed_model_is_kept_and_can_be_picked_again(home):
    editor, examples = home.get_by_label("Request as JSON"), home.get_by_label("Example")
    for text, name in (("first", "neuron"), ("second", "duffing")):
        editor.fill(text)
        examples.select_option(name)
        expect(home.get_by_text(DESCRIPTIONS[name])).to_be_visible()
    home.reload()
    expect(examples).to_have_value("duffing")
    for name, text in (("your own", "first"), ("your own 2", "second")):
        examples.select_option(name)
        expect(editor).to_have_value(text)


def test_a_link_shows_its_request_and_result_even_if_it_was_cut(home, plotless):
    run(home, TINY)
    means, link = column(home, "Moments", 3), home.url
    for address, text in ((link, json.dumps(TINY)), (link[:-20], re.compile("potential"))):
        other = home.context.new_page()
        other.goto(address)
        assert column(other, "Moments", 3) == means
        expect(other.get_by_label("Request as JSON")).to_have_value(text)
        assert other.get_by_text("did not hold this result's request").is_visible() == (address != link)


def test_warnings_failures_and_results_that_are_out_of_date(home, plotless):
    run(home, POINT)
    expect(home.locator("#warnings")).to_contain_text(proxflow.propagate(POINT).warnings[0].code)
    expect(home.locator("#stale")).to_be_hidden()
    home.get_by_label("Request as JSON").fill("{}")
    expect(home.locator("#stale")).to_be_visible()

    run(home, DIVERGING)
    expect(home.locator("#failure")).to_contain_text("diverged")
    expect(home.locator("#result")).to_be_hidden()
    run(home, FAR)
    assert 0 < abs(float(column(home, "Moments", 3)[1]) - 42_000_000.5) < 0.0004
    expect(home.locator("#failure")).to_be_hidden()


def test_progress_cancel_and_reload(home, client):
    run(home, ENDLESS)
    expect(home.get_by_label("Progress")).to_have_attribute("value", re.compile(r"\d"))
    home.get_by_role("button", name="Cancel").click()
    expect(home.get_by_role("status")).to_contain_text("was canceled")
    assert newest(client).status == "canceled"

    run(home, ENDLESS)
    expect(home.get_by_role("button", name="Cancel")).to_be_visible()
    home.reload()
    expect(home.get_by_label("Request as JSON")).to_have_value(json.dumps(ENDLESS))
    expect(home.get_by_role("status")).to_contain_text("Running")
    home.get_by_role("button", name="Cancel").click()
    assert eventually(lambda: newest(client).status == "canceled")


@pytest.fixture
def unlocked(page, keyed):
    visit(page, keyed.url).get_by_label("API key").fill(KEYS["first"])
    return page


def test_a_workers_death_is_told_and_the_job_is_followed_on(unlocked, keyed):
    run(unlocked, ENDLESS)
    expect(status := unlocked.get_by_role("status")).to_contain_text("Running")
    for process in next(one for one in keyed.launcher.family() if one.cmdline()[-1] == "worker").children():
        process.kill()
    expect(status).to_contain_text("worker was lost, so the job starts again")
    unlocked.get_by_role("button", name="Cancel").click()
    expect(status).to_contain_text("was canceled")


def test_an_expired_job_says_so_and_leaves_its_request(unlocked, keyed, plotless):
    unlocked.route("**/v1/jobs", lambda route: route.continue_(url=f"{route.request.url}?ttl=2"))
    run(unlocked, TINY)
    means = column(unlocked, "Moments", 3)
    with proxflow.Client(keyed.url, KEYS["first"]) as client:
        eventually(lambda: all(job.id not in unlocked.url for job in client.list()))
    unlocked.get_by_role("button", name="NPZ").click()
    expect(unlocked.locator("#failure")).to_contain_text("expired")
    assert column(unlocked, "Moments", 3) == means
    unlocked.reload()
    expect(unlocked.get_by_text("Enter the key")).to_be_visible()
    unlocked.keyboard.type(KEYS["first"] + "\n")
    expect(unlocked.locator("#failure")).to_contain_text("expired")
    expect(unlocked.get_by_label("Request as JSON")).to_have_value(json.dumps(TINY))


def test_the_page_takes_a_key(page, keyed):
    run(visit(page, keyed.url), TINY)
    expect(page.locator("#key-error")).to_contain_text("needs an API key")
    page.keyboard.type("wrong\n")
    expect(page.locator("#key-error")).to_contain_text("not valid")
    page.get_by_label("API key").fill(KEYS["first"])
    run(page, TINY)
    await_plot(page, "density")
    command, job = copied_curl(page, PROXFLOW_API_KEY=KEYS["first"])
    assert job["status"] == "succeeded"
    assert KEYS["first"] not in command + page.evaluate(
        "location.href + JSON.stringify([sessionStorage, history.state])"
    )
    link = page.url
    page.reload()
    expect(page.get_by_text("Enter the key that ran this job.")).to_be_visible()
    page.keyboard.type(KEYS["first"] + "\n")
    await_plot(page, "density")
    assert page.url == link


def test_the_client_takes_a_key(keyed, monkeypatch):
    with pytest.raises(proxflow.UnauthorizedError, match="PROXFLOW_API_KEY"):
        proxflow.Client(keyed.url).propagate(TINY)
    monkeypatch.setenv("PROXFLOW_API_KEY", KEYS["first"])
    with proxflow.Client(keyed.url) as first, proxflow.Client(keyed.url, KEYS["second"]) as second:
        assert_same_numbers(first.propagate(TINY), proxflow.propagate(TINY))
        with pytest.raises(proxflow.JobNotFoundError):
            second.status(newest(first))


def test_dates_and_each_sensors_residuals_are_shown(home):
    seen = {"function": "x", "covariance": 1, "times": ["2024-02-28", "2024-02-29"], "values": [0.5, -1]}
    dated = {"time_unit": "day", "start_time": "2024-02-27", "times": ["2024-03-01"]}
    request = TINY | dated | {"observations": [seen | {"name": "near"}, seen | {"function": "y"}]}
    run(home, request)
    assert column(home, "Moments", 1) == ["2024-03-01"] * 2 and column(home, "Residuals", 1) == ["near", "1"]
    assert column(home, "Residuals", 4) == [
        f"{one.residuals.mean():.2f}" for one in proxflow.propagate(request).sensors
    ]
    assert column(home, "Answers", 1) == ["log likelihood"] and "step 0," not in home.inner_text("#settings")
    home.get_by_role("button", name="Residuals").click()
    await_plot(home, "residuals")


def test_a_fit_begins_with_its_estimates(page, service_url):
    run(visit(page, service_url), example("nile_fit"))
    await_plot(page, "fit")
    assert page.get_by_role("table").first.get_attribute("aria-label") == "Estimates"
    assert column(page, "Estimates", 2) == ["38", "123"] and column(page, "Estimates", 4)[1] == "98 to 149"
    run(page, TINY)
    await_plot(page, "density")
    expect(page.get_by_role("button", name=re.compile("^(Fit|Estimates CSV)$"))).to_have_count(0)


def test_a_job_is_picked_up_again_after_a_long_time_offline(home, client):
    """The clock stays with the window, so this test is the last."""
    home.clock.install()
    run(home, ENDLESS)
    expect(home.get_by_role("status")).to_contain_text("Running")
    home.context.set_offline(True)
    expect(home.get_by_role("status")).to_contain_text("Trying again")
    for _ in range(32):
        with home.expect_event("requestfailed"):
            home.clock.run_for(1000)
    client.cancel(newest(client))
    home.context.set_offline(False)
    expect(home.get_by_role("status")).to_contain_text("was canceled")
