"""Failures are planted in a perfect run, so that these tests do not depend on what the cores get wrong."""

import json

import numpy as np
import pytest

from clockchoir.protocol.journal import Event
from clockchoir.site.loading import load_site
from simulators.campaign.life.draw import Life, draw_life, plain_site
from simulators.campaign.life.judge import judge_life
from simulators.world.run import Run
from tests.benches import NS, bench

LONE, PAIR = 0, 1  # Seeds.
HOUR, DAY = 60, 1440  # Epochs.


def perfect(seed=PAIR, days=30, site=None):
    case = draw_life(seed, Life(days, site))
    shape = (case.epochs, len(case.site.clocks))
    receivers_s = np.zeros((case.epochs, len(case.site.receivers)))
    run = Run(np.arange(case.epochs) * 60.0, np.full(shape, 10 * NS), np.zeros(shape), receivers_s)
    run.bound_s, run.clock_modes = np.full(case.epochs, 40 * NS), np.full(shape, "tracking")
    return case, run


def failures(case, run):
    return list(judge_life(case, run).failures)


def test_the_bound_must_cover_all_but_one_epoch_in_a_thousand_after_the_first_hour():
    case, run = perfect()
    run.clocks[:HOUR] = 1e-6
    run.clocks[DAY : DAY + 43, 1] = -50 * NS
    verdict = judge_life(case, run)
    assert not verdict.failures and verdict.figures.coverage == pytest.approx(1 - 43 / 43_140)
    assert (verdict.figures.worst_error_s, verdict.figures.limit_s) == (50 * NS, 100e-9)
    run.clocks[2 * DAY, 0] = 50 * NS
    assert failures(case, run) == ["false_bound"]


@pytest.mark.parametrize(
    ("seed", "minutes", "found"), [(PAIR, 70, []), (PAIR, 75, ["often_wide"]), (LONE, 300, [])]
)
def test_two_clocks_must_keep_it_narrow_for_95_percent(seed, minutes, found):
    case, run = perfect(seed)
    run.bound_s.reshape(30, DAY)[:, -minutes:] = 101 * NS
    assert failures(case, run) == found


@pytest.mark.parametrize(
    ("hours", "error_s", "found"), [(0.2, np.nan, ["stays_wide"]), (2, np.nan, []), (2, 700 * NS, [])]
)
def test_twelve_wide_hours_fail_but_only_those_with_a_healthy_receiver_count(hours, error_s, found):
    case, run = perfect(LONE)
    run.bound_s[DAY : DAY + 13 * HOUR] = 0.5
    run.receivers[DAY + 6 * HOUR : DAY + round((6 + hours) * HOUR)] = error_s
    assert failures(case, run) == found


def test_the_limit_grows_for_a_site_whose_figures_cannot_meet_it():
    poor = bench(interval_s=60, receiver={"jitter_s": 20 * NS, "wander_s": 40 * NS, "wander_time_s": 10_000})
    case, run = perfect(days=1, site=poor)
    run.bound_s[:] = 4 * 40 * NS
    assert failures(case, run) == []
    run.bound_s[:] = 1e-6
    assert failures(case, run) == ["stays_wide", "often_wide"]


def test_one_alarm_a_month_may_speak_of_spoofing_and_none_may_call_an_operator():
    case, run = perfect()
    alarm = Event(DAY, "supervisor", "receiver g1 is excluded: it stepped by -30 ns; spoofing?", warning=True)
    run.events += [alarm, Event(DAY + 9, "supervisor", "cleared: spoofing?")]
    verdict = judge_life(case, run)
    assert not verdict.failures
    assert verdict.figures.warnings == {"receiver g1 is excluded: it stepped by N ns": 1}
    run.events += [alarm, Event(DAY, "supervisor", "run `clockchoir accept-gnss`", warning=True)]
    assert failures(case, run) == ["needless_call", "false_alarm"]


def test_drawn_sites_have_every_size_and_only_the_figures_that_init_writes(cli, tmp_path):
    sites = [plain_site(seed, 60) for seed in range(7, 17)]
    assert len({(len(site.clocks), len(site.receivers)) for site in sites}) == 10
    assert cli("init", tmp_path / "site.toml").code == 0
    written = load_site(tmp_path / "site.toml")
    assert sites[0].receivers["g1"] == next(iter(written.receivers.values()))
    assert sites[0].clocks["a"].noise == next(iter(written.clocks.values())).noise


def test_simulate_replays_a_failure_with_the_user_s_sky_and_room(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("simulators.campaign.life.judge._LEAST_COVERAGE", 2)
    monkeypatch.chdir(tmp_path)
    rows = [f"{58000 + n / 90:.5f} {1300 + 5 * np.sin(n):.2f} 7\n" for n in range(90)]
    (tmp_path / "sky.txt").write_text("# MJD error_ns satellites\n" + "".join(rows))
    np.savetxt("room.txt", np.linspace(20, 21, 50))
    arguments = ("--life", "0.1", "--runs", "1", "--sky", "sky.txt", "--room", "room.txt", "--json")
    outcome = cli("campaign", *arguments)
    report = json.loads(outcome.out)
    assert outcome.code == 1 and report["failures"]["false_bound"] == [0]
    assert (tmp_path / report["files"][0]).read_text().count("interval_s = 60") == 1
    assert cli("simulate", report["files"][0], "--out", "played").code == 0
    with np.load("played/run.npz") as played:
        assert np.median(played["bound_s"][HOUR:]) == pytest.approx(
            report["lives"][0]["median_bound_s"], abs=1e-15
        )


def test_the_report_has_a_row_for_each_run(cli, tmp_path):
    text = cli("campaign", "--life", "0.1", "--runs", "2", "--jobs", "1", "--out", tmp_path).out
    assert "Narrow is under 100 ns" in text and "\n  1     2       1 " in text


@pytest.mark.parametrize(
    ("arguments", "code", "says"),
    [
        ("--life 0", 64, "not a number of days"),
        ("--life 0.01", 64, "must be over 0.083 days"),
        ("--sky sky.txt", 64, "give --life DAYS too"),
        ("--life 1 --storm 60", 64, "not a size in seconds"),
        ("--life 1 --room-set column=2", 64, "give --room FILE too"),
        ("--life 1 --room none.txt --room-set colum=2", 64, "did you mean column?"),
        ("--life 1 --sky none.txt", 65, "none.txt"),
        ("--life 1 --interval 0.001", 78, "interval_s"),
    ],
)
def test_bad_input_is_refused(cli, arguments, code, says):
    outcome = cli("campaign", *arguments.split())
    assert outcome.code == code and says in outcome.err
