import json

import numpy as np
import pytest
import tomli_w

from clockchoir_cli.main import main
from simulators.campaign.draw import draw
from simulators.campaign.judge import judge
from simulators.campaign.runner import run_seeds
from supervisor.core import SupervisorCore
from tests.benches import bench, site_document

KEYS = {"tracking": {"method": "h2"}}
SITE = bench("a", beside="a", **KEYS)


@pytest.fixture
def campaign(tmp_path, capsys):
    (tmp_path / "site.toml").write_text(tomli_w.dumps(site_document("a", beside="a", **KEYS)))

    def run(*arguments):
        arguments = [str(argument).replace("DIR", str(tmp_path)) for argument in arguments]
        code = main(["campaign", "--jobs", "1", "--runs", "1", "--out", str(tmp_path / "out"), *arguments])
        return code, *capsys.readouterr()

    return run


def seed_with(count, rooms=False):
    def is_like(scenario):
        return len(scenario.truth.faults) == count and bool(scenario.rooms) == rooms

    return next(seed for seed in range(200) if is_like(draw(seed, SITE)))


@pytest.mark.parametrize(
    ("arguments", "code", "says"),
    [
        (["--runs", "0"], 64, "not a whole number from 1"),
        (["--jobs", "two"], 64, "not a whole number from 1"),
        (["--first-seed", "-1"], 64, "0 or more"),
        (["--set", "interval_s=2"], 64, "give SITE too"),
        (["DIR/missing.toml"], 78, "missing.toml"),
        (["DIR/site.toml", "--set", "interval_s=0"], 78, "interval_s"),
        (["--out", "DIR/site.toml/out"], 69, "choose another --out"),
    ],
)
def test_bad_input_is_refused(campaign, arguments, code, says):
    found, _, error = campaign(*arguments)
    assert found == code and says in error


def test_a_site_that_passes(campaign, tmp_path):
    code, text, _ = campaign("DIR/site.toml", "--first-seed", seed_with(0))
    assert code == 0 and "without faults" in text
    assert not list((tmp_path / "out").iterdir())


def test_a_failure_is_reported_and_shrunk(campaign, monkeypatch, tmp_path):
    monkeypatch.setattr(SupervisorCore, "step", lambda *_: 1 / 0)
    seed = seed_with(3)
    code, text, lines = campaign("DIR/site.toml", "--first-seed", seed, "--json")
    report = json.loads(text)
    assert (code, report["passes"], report["failures"]["exception"]) == (1, 0, [seed])
    assert report["files"] == [str(tmp_path / f"out/seed-{seed}{end}.toml") for end in ("", "-shrunk")]
    assert f"seed-{seed}-shrunk: a:sa45s | no links | 1 s, allan every 10 s | no faults => exception" in lines


@pytest.mark.parametrize("rooms", [False, True])
@pytest.mark.extended
def test_simulate_reproduces_a_failure(campaign, monkeypatch, tmp_path, rooms):
    monkeypatch.setattr("simulators.campaign.limits.near_s", lambda *_: 0.0)
    seed = seed_with(2, rooms)
    assert campaign("DIR/site.toml", "--first-seed", seed, "--no-shrink")[0] == 1
    assert len(list((tmp_path / "out").iterdir())) == 2 + rooms
    assert main(["simulate", str(tmp_path / f"out/seed-{seed}.toml"), "--out", str(tmp_path)]) == 0
    verdict = judge(draw(seed, SITE))
    epochs = int(min(verdict.accepted_s, default=len(verdict.run.time_s)))
    with np.load(tmp_path / "run.npz") as played:
        assert played["clocks"][:epochs] == pytest.approx(verdict.run.clocks[:epochs], abs=1e-15)
        assert (played["clock_modes"][:epochs] == verdict.run.clock_modes[:epochs]).all()


def test_the_outcomes_do_not_depend_on_the_number_of_processes():
    one, two = ([outcome.verdict for outcome in run_seeds([3, 4], SITE, jobs)] for jobs in (1, 2))
    assert one == two
