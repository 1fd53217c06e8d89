import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from clockchoir import ConfigError, load_site
from tests.benches import site_document


@pytest.fixture
def site_path(tmp_path):
    document = site_document(beside="a")
    for number, device in enumerate([*document["clocks"].values(), *document["links"]]):
        device["port"] = f"/dev/ttyUSB{number}"
    path = tmp_path / "bench.toml"
    path.write_text("# Prüfstand, 5 µs\n" + tomli_w.dumps(document), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("tracking.perod_s=10", "tracking.perod_s is not a known key; did you mean period_s?"),
        ("links[1].nose_s=1e-10", "links[1].nose_s is not a known key; did you mean noise_s?"),
        ("clocks.a.white_fm=-1e-10", "clocks.a.white_fm is -1e-10; it must be at least 1e-17"),
        ("clocks.a.random_walk_fm=nan", "clocks.a.random_walk_fm is nan"),
        ("clocks.a.white_fm='1e-10'", "must be a number, without quotes"),
        ("receivers.ga.jitter_s=3.6", "receivers.ga.jitter_s is 3.6; it must be at most 0.001"),
        ("links[0].noise_s=-1", "links[0].noise_s is -1; it must be at least 0"),
        ("clocks.a.model=sa45", "'sa45' is not known; use one of sa45s"),
        ("tracking.method=pi", "must be 'allan', 'h2', 'edge' or 'off'"),
        ("tracking.period_s=2.5", "must be a whole number of intervals"),
        ("name=lab/1", "cannot be part of an MQTT topic"),
        ("clocks.a+b.white_fm=1e-10", "'a+b' cannot be part of an MQTT topic"),
        ("clocks.d.white_fm=1e-10", "the graph is not connected: nothing joins d to a, b, c"),
        ("clocks.d.port=x", "clocks.d.white_fm is missing"),
        ("sync.gain=[0.1, 0.7]", "which is unstable"),
        ("sync.gain=[-0.001, 0.3]", "which is unstable"),
        ("sync.gain=[0.1]", "sync.gain is [0.1]"),
        ("links[2].port=/dev//ttyUSB0", "links[2].port is '/dev//ttyUSB0', and so is clocks.a.port"),
        ("links[0].to=a", "joins a to itself"),
        ("links[0].to=gps", "links[0].to is 'gps', which is no clock or receiver"),
        ("links[3].at=ga", "links[3].at is 'ga', which is not a clock"),
        ("receivers.spare.jitter_s=1e-9", "receivers.spare has no link"),
        ("receivers.ga.wander_time_s=0", "receivers.ga.wander_time_s is missing"),
        ("links[3].dmtd.offset_oscillator=below", "a DMTD cannot tell a receiver's time"),
        ("interval_s=0.5", "reads only every 1 s"),
        ("mqtt.url=http://broker", "write mqtt://HOST:PORT"),
    ],
)
def test_a_mistake_exits_78_with_file_key_and_remedy(cli, site_path, setting, words):
    outcome = cli("check", site_path, "--set", setting)
    assert outcome.code == 78
    assert f"{site_path}: " in outcome.err
    assert words in outcome.err


def test_a_password_in_the_url_is_refused_and_not_repeated(cli, site_path):
    outcome = cli("check", site_path, "--set", "mqtt.url=mqtt://me:hunter2@broker")
    assert outcome.code == 78
    assert "hunter2" not in outcome.err


def test_a_port_may_repeat_on_another_host(cli, site_path):
    assert (
        cli("check", site_path, "--set", "clocks.b.port=/dev/ttyUSB0", "--set", "clocks.b.host=pi2").code == 0
    )


def test_a_malformed_setting_is_a_usage_error(cli, site_path):
    assert cli("check", site_path, "--set", "period_s").code == 64
    assert cli("check").code == 64


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_site(site_path, encoding):
    clean = load_site(site_path)
    site_path.write_bytes(site_path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_site(site_path) == clean


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("interval_s = 0,5", "decimal point"),
        ("name = “lab”", "straight quotes"),
        ('name = "C:\\lab"', "single quotes"),
    ],
)
def test_a_syntax_error_names_the_line_and_the_cure(tmp_path, line, words):
    (tmp_path / "site.toml").write_text(f"# Our site\n{line}\n", encoding="utf-8")
    with pytest.raises(ConfigError, match=f"line 2.*{words}"):
        load_site(tmp_path / "site.toml")


def test_the_services_refuse_ideal_devices_and_unknown_clocks(cli, site_path, tmp_path):
    assert "did you mean b?" in cli("agent", site_path, "bb").err
    (tmp_path / "ideal.toml").write_text(tomli_w.dumps(site_document(ideal=True)))
    for command in (["agent", tmp_path / "ideal.toml", "a"], ["supervisor", tmp_path / "ideal.toml"]):
        outcome = cli(*command)
        assert outcome.code == 78
        assert "clocks.a.model is missing" in outcome.err


def test_the_fingerprint_ignores_ports_but_not_gains(site_path):
    fingerprint = load_site(site_path).fingerprint
    assert load_site(site_path, ["clocks.a.port=/dev/other"]).fingerprint == fingerprint
    assert load_site(site_path, ["sync.gain=[0.1, 0.3]"]).fingerprint != fingerprint


KEYS = [
    "name",
    "interval_s",
    "clocks",
    "clocks.a",
    "clocks.a.white_fm",
    "links",
    "links[0]",
    "links[0].dmtd",
    "sync.gain",
]
VALUES = ["1", "-1", "1e400", "true", "[]", "[1, 2]", "{}", "{a = 1}", '""', "1979-05-27", "[[1]]", "9" * 400]


@given(st.lists(st.tuples(st.sampled_from(KEYS), st.sampled_from(VALUES)), min_size=1, max_size=3))
def test_any_value_anywhere_is_a_site_or_a_config_error(tmp_path_factory, changes):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(tomli_w.dumps(site_document()))
    try:
        site = load_site(path, [f"{key}={value}" for key, value in changes])
    except ConfigError as error:
        assert str(error).startswith((str(path), "--set"))
    else:
        assert site.clocks
