import numpy as np
import pytest
import tomli_w

from clockchoir.errors import DataError
from simulators.world.phases import World
from simulators.world.scenario import load_scenario
from tests.benches import bench, simulate, site_document


@pytest.fixture
def write(tmp_path):
    (tmp_path / "site.toml").write_text(tomli_w.dumps(site_document(beside="a")))
    np.savetxt(tmp_path / "clock.dat", 1e-6 + 1e-9 * np.arange(11) ** 2)

    def write(text):
        (tmp_path / "scenario.toml").write_text(f'site = "site.toml"\nduration_s = 300\n{text}\n')
        return tmp_path / "scenario.toml"

    return write


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[clocks.d]\nphase_s = 0", "clocks.d is not in the site"),
        ("[clocks.a]\nphase = 0", "did you mean phase_s?"),
        ('[[faults]]\nkind = "gnss_step"', "gnss_step needs size_s"),
        ('[[faults]]\nkind = "gnss_outage"\nrate = 1e-9', "gnss_outage takes no rate"),
        ('[[faults]]\nkind = "agent_crash"\ntarget = "ga"', "which agent_crash cannot hit"),
        ('[[faults]]\nkind = "wrong_field"\nfield = "steer"', "wrong_field needs value"),
        ('[[faults]]\nkind = "wrong_field"\nfield = "hold_ster"\nvalue = 1e-6', "no field 'hold_ster'"),
        ('[[faults]]\nkind = "meteor"', "'meteor' is not known"),
        ('[clocks.a]\nrecording = { file = "none.dat" }', "paths are relative to the scenario"),
        ('[clocks.a]\nrecording = { file = "clock.dat", interval_s = 10 }', "has 100 s after its start_s"),
        ("[clocks.a]\njumps = { every_s = 600, least = 1e-10, most = 1e-11 }", "over most; swap them"),
        ("[clocks.a]\nroom = { interval_s = 60 }", "interval_s says how to read a file"),
        ('[clocks.a]\nroom = { file = "clock.dat", repeat = true, mirror = true }', "keep one"),
        ("[receivers.ga]\ncable_s_per_c = 3e-10", "give a room to a clock that reads it"),
        ("[receivers.ga]\nmultipath = { every = 600 }", "did you mean every_s?"),
        ("[sky]\ndaily_swing_s = 15", "sky.daily_swing_s is 15"),
        ('[sky]\nrecording = { file = "none.dat" }', "sky.recording.file: no "),
    ],
)
def test_a_mistake_exits_78(cli, write, tmp_path, text, words):
    outcome = cli("simulate", write(text), "--out", tmp_path / "out")
    assert outcome.code == 78
    assert words in outcome.err


def test_the_rig_refuses_faults_that_it_cannot_play(cli, write, tmp_path):
    outcome = cli("rig", write('[[faults]]\nkind = "message_loss"\nshare = 0.1'), "--out", tmp_path / "out")
    assert outcome.code == 78
    assert "message_loss cannot be played here" in outcome.err


def test_a_recording_is_shifted_passes_through_its_samples_and_is_bridged(write):
    text = (
        '[clocks.a]\nphase_s = 5e-9\nrecording = { file = ".\\\\clock.dat", interval_s = 60, start_s = 120 }'
    )
    phase_s = World(load_scenario(write(text))).draw(300).free_s[:, 0]
    samples_s = 1e-9 * (np.arange(2, 7) ** 2 - 4 + 5)
    assert phase_s[::60] == pytest.approx(samples_s, abs=1e-18)
    assert np.std(np.diff(phase_s, 2)) == pytest.approx(np.sqrt(2) * 1.1e-10, rel=0.2)


def test_a_recording_may_be_a_log_with_wraps_and_outliers(write, tmp_path, caplog):
    phase_ns = np.rint(np.random.default_rng(1).normal(5, 1, 400).cumsum())
    logged_ns = phase_ns % 1000 + 200 * (np.arange(400) == 350)
    row = "phc2sys[{0}.250]: eth0 sys offset {1:.0f} s2 freq +1\n"
    row += "phc2sys[{0}.251]: eth1 sys offset 7 s2 freq +1\n"
    (tmp_path / "log").write_text("".join(map(row.format, range(400), logged_ns)))

    def error_s(keys):
        scenario = load_scenario(write(f'[receivers.ga]\nrecording = {{ file = "log"{keys} }}'))
        return World(scenario).draw(300).receivers_s[:, 0]

    with pytest.raises(DataError, match=r"receivers\.ga\.recording.*choose with source from"):
        error_s("")
    error_s(', source = "eth0"')
    assert "line 701: 1 outlier" in caplog.text and "; unwrap_s undoes wraps" in caplog.text
    mended_s = error_s(', source = "eth0", unwrap_s = 1e-6, remove_outliers = true')
    assert mended_s == pytest.approx(phase_ns[:300] * 1e-9, abs=1e-18)
    assert "left out 1 outlier" in caplog.text


def test_runs_that_differ_in_a_fault_or_method_meet_the_same_noise():
    faults = [{"kind": "message_loss", "share": 0.3}, {"kind": "outliers", "share": 0.1, "size_s": 1e-6}]
    one, other = simulate(bench(), 200), simulate(bench(tracking={"method": "h2"}), 300, 1, faults)
    assert np.array_equal(one.free, other.free[:200])
    assert np.array_equal(one.receivers, other.receivers[:200])
    assert not np.array_equal(one.free, simulate(bench(), 200, seed=2).free)
