import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from tests.benches import site_document

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def site_schema(cli):
    return Draft202012Validator(json.loads(cli("schema", "site").out))


def test_the_committed_schemas_are_current(cli, tmp_path):
    assert cli("schema", "--out", tmp_path).code == 0
    fresh, kept = ({p.name: p.read_text() for p in f.iterdir()} for f in (tmp_path, ROOT / "docs/schemas"))
    assert kept == fresh, "run `clockchoir schema --out docs/schemas`"
    assert {"site.json", "estimate.json", "broadcast.json", "agent-status.json"} <= fresh.keys()
    for text in fresh.values():
        Draft202012Validator.check_schema(json.loads(text))


def test_the_example_sites_are_valid(site_schema):
    paths = [*ROOT.glob("examples/**/*.site.toml"), *ROOT.glob("simulators/builtin/*.site.toml")]
    assert len(paths) >= 2
    for path in paths:
        site_schema.validate(tomllib.loads(path.read_text()))


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "a/b"},
        {"intervals_s": 1},
        {"interval_s": 0},
        {"clocks": {"a b": {}}},
        {"clocks": {"a": {"model": "sundial"}}},
        {"web": {"port": "80"}},
    ],
)
def test_the_site_schema_finds_mistakes(site_schema, changes):
    assert site_schema.is_valid(site_document())
    assert not site_schema.is_valid(site_document() | changes)


@pytest.mark.parametrize("arguments", [(), ("sight",)])
def test_a_schema_must_be_named(cli, arguments):
    outcome = cli("schema", *arguments)
    assert (outcome.code, "agent-status" in outcome.err) == (64, True)
