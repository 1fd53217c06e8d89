import json

import numpy as np
import pytest

from clockchoir.stability import measure_stability
from clockchoir_cli import plots

# NIST SP 1065, table 29: its Allan deviation is 91.22945 at one interval and 115.8082 at two.
NBS = [892, 809, 823, 798, 671, 644, 883, 903, 677]


@pytest.fixture
def record(tmp_path):
    path = tmp_path / "$nbs^$.txt"
    path.write_text("".join(f"{value}\n" for value in NBS))
    return path


def test_json_has_times_in_seconds(cli, record):
    outcome = cli(
        "stability",
        record,
        "--stat",
        "adev",
        "--frequency",
        "--interval",
        60,
        "--taus",
        "120,60,6000",
        "--json",
    )
    result = json.loads(outcome.out)
    assert outcome.code == 0
    assert result["tau_s"] == [60, 120]
    assert result["value"] == pytest.approx([91.22945, 115.8082])
    assert result["lower"][0] < result["value"][0] < result["upper"][0]
    assert "no value at 6000 s" in outcome.err


def test_nominal_turns_hertz_into_fractions(cli, record):
    record.write_text("".join(f"{10e6 + value / 1000}\n" for value in NBS))
    result = json.loads(cli("stability", record, "--nominal", "10e6", "--json").out)
    assert result["value"][0] == pytest.approx(91.22945e-10, rel=1e-6, abs=0)


@pytest.mark.parametrize(("name", "first"), [("tdev", 52.67135), ("mtie", 903)])
def test_the_table_reads_back(cli, record, name, first):
    table = np.loadtxt(cli("stability", record, "--frequency", "--stat", name).out.splitlines())
    assert table[0, 2] == pytest.approx(first, rel=1e-5)


def test_a_real_clock_has_its_known_ageing(cli, shared):
    outcome = cli("stability", shared / "data/csac/xcsac.dat", "--interval", 60, "--remove-drift", "--json")
    assert json.loads(outcome.out)["drift_per_day"] == pytest.approx(-1.05e-11, rel=0.01, abs=0)


@pytest.mark.parametrize(
    "options",
    [
        "--stat xdev",
        "--taus 1,x",
        "--taus 0",
        "--taus 1.5",
        "--interval 0",
        "--interval nan",
        "--nominal 0",
        "--unit m",
        "--unit ns --frequency",
        "--confidence 95",
        "--plot out.doc",
    ],
)
def test_bad_usage_exits_64(cli, record, options):
    outcome = cli("stability", record, *options.split())
    assert (outcome.code, outcome.out) == (64, "")


@pytest.mark.parametrize(
    ("text", "message"), [("1\n2\nx\n3\n", "line 3"), ("1\n2\n", "too short"), ("", "no readings")]
)
def test_bad_data_exits_65(cli, record, text, message):
    record.write_text(text)
    outcome = cli("stability", record)
    assert (outcome.code, outcome.out) == (65, "")
    assert message in outcome.err and record.name in outcome.err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [NBS, [5] * 9])
def test_a_plot_is_written(cli, record, tmp_path, values):
    record.write_text("".join(f"{value}\n" for value in values))
    assert cli("stability", record, "--plot", tmp_path / "new/plot.png").code == 0
    assert (tmp_path / "new/plot.png").read_bytes().startswith(b"\x89PNG")


def test_log_axes_cover_whole_labelled_decades():
    with plots.house_style():
        _, axes = plots.stability_figure("title", "tdev")
        plots.draw_stability(axes, measure_stability(np.array(NBS) * 1e-12, 20, "tdev"))
        plots.log_log(axes)
        low, high = axes.get_ylim()
        labels = [
            label.get_text() for label in axes.get_yticklabels() if low < label.get_position()[1] < high
        ]
    assert labels == ["10⁻¹¹", "10⁻¹⁰", "10⁻⁹"]
    assert axes.get_ylabel() == "Time deviation (s)"
