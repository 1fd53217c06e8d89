import json
import tomllib

import pytest
import tomli_w

from clockchoir.characterize import Figure
from clockchoir_cli.characterize import _figure_lines
from simulators.engines.cores import CoresEngine
from simulators.engines.recorder import recording
from tests.simulators.sites import make_scenario, site_document

TRUE_WHITE_FM = {"a": 2e-10, "b": 1.5e-10, "c": 2.5e-10}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its figures are not the true ones, and its recordings are in its own folder."""
    folder = tmp_path_factory.mktemp("site")
    document = site_document("ab bc ca aG", jitter_s=3e-9) | {"storage": {"directory": "state"}}
    clocks = {name: {"white_fm": white_fm, "frequency": white_fm} for name, white_fm in TRUE_WHITE_FM.items()}
    engine = CoresEngine(make_scenario(folder, document, 3000, clocks=clocks))
    with recording(engine, folder / "state/recordings"):
        engine.run()
    return folder / "site.toml"


def test_its_lines_hold_the_true_noise_and_pass_check(site, cli, tmp_path):
    outcome = cli("characterize", site)
    assert (outcome.code, outcome.err) == (0, "")
    assert "95 % confidence" in outcome.out
    assert "# random_walk_fm is below" in outcome.out
    found, document = tomllib.loads(outcome.out), tomllib.loads(site.read_text())
    whites = {name: clock["white_fm"] for name, clock in found["clocks"].items()}
    assert whites == pytest.approx(TRUE_WHITE_FM, rel=0.1, abs=0)
    assert found["receivers"]["G"]["jitter_s"] == pytest.approx(3e-9, rel=0.1)

    for table in ("clocks", "receivers"):
        for name, figures in found[table].items():
            document[table][name] |= figures
    document["links"] = [old | new for old, new in zip(document["links"], found["links"], strict=True)]
    (tmp_path / "new.toml").write_text(tomli_w.dumps(document))
    assert cli("check", tmp_path / "new.toml").code == 0


def test_json_from_one_agents_file(site, cli):
    outcome = cli("characterize", site, site.parent / "state/recordings/a.1970-01-01.csv", "--json")
    result = json.loads(outcome.out)
    assert result["confidence"] == 0.95
    assert result["receivers"]["G"]["jitter_s"]["low"] < result["receivers"]["G"]["jitter_s"]["value"]
    assert result["clocks"]["b"]["white_fm"]["value"] is None
    assert (result["links"][0]["at"], result["links"][0]["noise_s"]["high"]) == ("a", None)
    assert "no recording of b, c" in result["notes"][0]


def test_a_files_name_stays_in_its_comment(site, cli, tmp_path):
    (tmp_path / "x\x1b[1m = 1.csv").write_text("1\n")
    outcome = cli("characterize", site, site.parent / "state/recordings/a.1970-01-01.csv", tmp_path)
    assert "not a recording" in outcome.out.replace("\n#  ", "")
    assert list(tomllib.loads(outcome.out)) == ["clocks", "receivers", "links"]


def test_a_figure_that_check_would_refuse_is_a_comment():
    assert _figure_lines("white_fm", Figure(2e-5, 1e-5, 3e-5))[0].startswith("# white_fm is above 1e-05")


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["nowhere"], 65, "nowhere: No such file"),
        (["--set", "storage.directory=empty"], 65, "empty/recordings"),
        (["--set", "name=roof"], 65, "no agent of site roof"),
        (["--set", "interval_s=0"], 78, "interval_s"),
        (["--fast"], 64, "--fast"),
    ],
)
def test_exit_codes(site, cli, arguments, code, words):
    outcome = cli("characterize", site, *arguments)
    assert (outcome.code, outcome.out) == (code, "")
    assert words in outcome.err


def test_temperature_keys_hold_the_truth_though_it_was_fed_forward(cli, tmp_path):
    document = site_document("ab aG", method="allan", interval_s=10.0, jitter_s=3e-9)
    (tmp_path / "room.txt").write_text("20\n23\n26\n23\n")
    room = {"file": "room.txt", "interval_s": 1000, "repeat": True, "lag_s": 400}
    per_c = {"a": -4e-11, "b": 3e-11}
    for name, value in per_c.items():
        document["clocks"][name]["temperature"] = {"per_c": value / 2, "per_c_uncertainty": 3e-11}
    clocks = {name: {"room": room | {"per_c": value}} for name, value in per_c.items()}
    engine = CoresEngine(make_scenario(tmp_path, document, 2000, clocks=clocks))
    with recording(engine, tmp_path / "recordings"):
        engine.run()
    outcome = cli("characterize", tmp_path / "site.toml", tmp_path / "recordings")
    for name, found in tomllib.loads(outcome.out)["clocks"].items():
        keys = document["clocks"][name]["temperature"] = found["temperature"]
        assert abs(keys["per_c"] - per_c[name]) < 3 * keys["per_c_uncertainty"] < 3e-11
        assert 20 < keys["at_c"] < 26
    (tmp_path / "new.toml").write_text(tomli_w.dumps(document))
    assert cli("check", tmp_path / "new.toml").code == 0
