"""Which services each change of the site file restarts."""

import pytest

from clockchoir.site import changes
from clockchoir.site.document import apply_settings
from clockchoir.site.loading import parse_site
from tests.benches import CSAC, site_document

ALL = {"a", "b", "c", "supervisor", "serve"}


def document():
    """Links a-b, b-c, c-a, a-ga and c-gc, in that order."""
    site = site_document()
    site["receivers"]["ga"]["status"] = {"model": "ublox", "port": "/dev/ga"}
    for link in site["links"]:
        link["port"] = f"/dev/{link['at']}{link['to']}"
    return site


def restarted(changed):
    def fixed(site):
        agents = {name: changes.fixed_in_agent(site, name) for name in "abc"}
        return agents | {
            "supervisor": changes.fixed_in_supervisor(site),
            "serve": changes.fixed_in_server(site, "a"),
        }

    before, after = fixed(parse_site(document())), fixed(parse_site(changed))
    return {name: cause for name in ALL if (cause := changes.restart_cause(before[name], after[name]))}


@pytest.mark.parametrize(
    ("setting", "services"),
    [
        ("tracking.period_s=100", set()),
        ("tracking.method=h2", set()),
        ("sync.max_slew=1e-9", set()),
        ("learning=false", set()),
        ("clocks.a.max_steer=1e-8", set()),
        ("clocks.a.align_pps=true", set()),
        ("receivers.ga.offset_s=38e-9", set()),
        ("receivers.ga.status.max_tacc_s=1e-5", set()),
        ("links[0].delay_s=5e-9", set()),
        ("links[0].noise_s=1e-10", set()),
        ("storage.keep_days=3", set()),
        ('web.hosts=["clocks.example"]', set()),
        ("name=other", ALL),
        ("interval_s=2", ALL),
        ("mqtt.url=mqtt://127.0.0.1:1884", ALL),
        ("storage.directory=/srv/state", ALL - {"serve"}),
        ("web.port=9000", {"supervisor"}),
        ("clocks.b.port=/dev/other", {"b"}),
        ("clocks.b.model=prs10", {"b"}),
        ("receivers.ga.status.baud=115200", {"a"}),
    ],
)
def test_one_setting(setting, services):
    apply_settings(changed := document(), [setting])
    assert restarted(changed) == dict.fromkeys(services, f"a change of {setting.partition('=')[0]}")


@pytest.mark.parametrize("setting", ["port=/dev/other", "sign=-1", "baud=9600"])
def test_a_counters_setting_restarts_only_the_agent_that_reads_it(setting):
    apply_settings(changed := document(), [f"links[1].{setting}"])
    assert restarted(changed) == {"b": f"a change of links.b-c.{setting.partition('=')[0]}"}


def test_a_newcomer_that_reads_its_own_links_and_receiver_restarts_nobody():
    changed = document()
    changed["clocks"] = {"d": CSAC | {"model": "sa45s"}} | changed["clocks"]
    changed["receivers"]["gd"] = {"jitter_s": 4e-9}
    changed["links"][:0] = [{"at": "d", "to": to, "model": "ticc"} for to in ("a", "c", "gd")]
    assert restarted(changed) == {}


def test_a_removal_touches_only_those_that_lose_a_port_or_their_clock():
    changed = document()
    del changed["clocks"]["a"], changed["receivers"]["ga"]
    changed["links"] = [link for link in changed["links"] if "a" not in (link["at"], link["to"])]
    assert restarted(changed) == {
        "a": "a change of clocks.a, links.a-b, links.a-ga and 1 more",
        "c": "a change of links.c-a",
        "serve": "a change of clocks.a",
    }


@pytest.mark.parametrize(("port", "causes"), [("/dev/bc", {}), ("/dev/new", {"b": "links.b-c, links.b-d"})])
def test_a_successor_of_another_name_restarts_nobody_whose_ports_stay(port, causes):
    changed = document()
    changed["clocks"]["d"] = changed["clocks"].pop("c")
    changed["receivers"]["gx"] = changed["receivers"].pop("ga")
    for link in changed["links"]:
        link |= {end: {"c": "d", "ga": "gx"}.get(link[end], link[end]) for end in ("at", "to")}
    changed["links"][1]["port"] = port
    others = {name: cause for name, cause in restarted(changed).items() if name != "c"}
    assert others == {name: f"a change of {keys}" for name, keys in causes.items()}
