"""The pages on HTTP and operations list everything that the service has."""

import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from api_schemas.problem_types import PROBLEM_TYPES
from service.settings import Settings

ROOT = Path(__file__).parents[2]
HTTP, OPERATIONS = ((ROOT / "docs" / name).read_text("utf-8") for name in ("http.md", "operations.md"))


def test_every_problem_code_is_listed_with_its_status():
    rows = re.findall(r"^\| (\d{3}) \| (.*?) \|", HTTP, re.M)
    listed = {code: int(status) for status, codes in rows for code in re.findall(r"`(\w+)`", codes)}
    assert listed == {code: status for code, (status, _) in PROBLEM_TYPES.items()}


def test_every_route_is_listed(http):
    paths = http.get("/openapi.json").json()["paths"]
    assert [path for path in paths for method in paths[path] if f"`{method.upper()} {path}`" not in HTTP] == []


def test_every_setting_is_listed_with_its_default():
    listed = dict(re.findall(r"^\| `PROXFLOW_([A-Z_]+)` \| (.*?) \|", OPERATIONS, re.M))
    assert listed.keys() == {name.upper() for name in Settings.model_fields}
    for name, field in Settings.model_fields.items():
        if type(field.default) in (int, float):
            assert float(listed[name.upper()].split("`")[1]) == field.default, name


def test_every_metric_is_listed(http):
    families = text_string_to_metric_families(http.get("/metrics").text)
    ours = [family.name for family in families if not re.search("^process_|_created$", family.name)]
    assert len(ours) > 10 and [name for name in ours if f"`{name}" not in OPERATIONS] == []
