from functools import cache

from clockchoir.site.catalog import CLOCK_MODELS
from simulators.campaign.draw import draw
from simulators.campaign.exclusions import waivers
from simulators.campaign.files import write_scenario
from simulators.campaign.limits import causes_end_s
from simulators.world.room import SENSOR_FAULTS
from simulators.world.scenario import FAULTS, load_scenario
from tests.benches import bench


@cache
def drawn():
    return [draw(seed) for seed in range(0, 1200, 3)]


def test_the_seed_alone_decides():
    assert draw(7) == draw(7)
    assert draw(7).truth.faults != draw(6).truth.faults
    assert draw(7).site != draw(8).site


def test_every_kind_of_site_is_drawn():
    sites = [scenario.site for scenario in drawn()]
    clocks = [clock for site in sites for clock in site.clocks.values()]
    assert {len(site.clocks) for site in sites} == set(range(1, 9))
    assert {len(site.receivers) for site in sites} == set(range(4))
    assert {0.1, 1, 60} <= {site.interval_s for site in sites}
    assert {site.tracking.method for site in sites} == {"allan", "h2"}
    assert len({site.period_epochs for site in sites}) > 3
    assert {clock.model for clock in clocks} == set(CLOCK_MODELS)
    assert (
        {clock.white_fm is None for clock in clocks} == {clock.align_pps for clock in clocks} == {False, True}
    )
    assert any(len({clock.model for clock in site.clocks.values()}) > 1 for site in sites)
    assert any(link.dmtd for site in sites for link in site.links)
    assert any(f"{k.to}-{k.at}" == other.label for site in sites for k in site.links for other in site.links)


def test_every_kind_of_fault_is_drawn_and_every_cause_ends():
    faults = [fault for scenario in drawn() for fault in scenario.truth.faults]
    assert {len(scenario.truth.faults) for scenario in drawn()} == {0, 1, 2, 3}
    assert {fault.kind for fault in faults if not fault.target} == set(FAULTS) - {*SENSOR_FAULTS}
    assert {fault.kind for fault in faults if fault.target} == set(FAULTS) - {
        "supervisor_crash",
        *SENSOR_FAULTS,
    }
    assert {f.kind for f in faults if not f.duration_s} == {"clock_phase_step", "clock_frequency_step"}
    assert all(causes_end_s(scenario) < scenario.truth.duration_s for scenario in drawn())


def test_faults_start_cold_and_end_either_side_of_the_timers():
    faults = [(f, scenario.site.interval_s) for scenario in drawn() for f in scenario.truth.faults]
    lengths = {round((fault.duration_s or 0) / interval_s) for fault, interval_s in faults}
    for timer in (5, 8, 20, 30, 60, 120, 600):
        assert lengths & {*range(timer - 3, timer)} and lengths & {*range(timer + 1, timer + 4)}
    assert any(fault.start_s < 30 * interval_s for fault, interval_s in faults)


def test_few_runs_are_left_out():
    assert 0 < sum(bool(waivers(scenario)) for scenario in drawn()) < 0.1 * len(drawn())


def test_a_given_site_is_kept():
    site = bench()
    assert draw(3, site).site is site


def test_the_files_hold_the_same_scenario(tmp_path):
    for scenario in drawn()[:100]:
        read = load_scenario(write_scenario(scenario, tmp_path / scenario.path, ["a note"]))
        assert (read.site.fingerprint, read.truth) == (scenario.site.fingerprint, scenario.truth)


def test_the_files_leave_out_the_broker(tmp_path):
    write_scenario(draw(1, bench(mqtt={"url": "mqtt://127.0.0.1:1884"})), tmp_path / "x.toml", [])
    assert "mqtt" not in (tmp_path / "x.site.toml").read_text()
