"""`clockchoir commission --newcomer` as a process, beside agents that keep time."""

import signal
import tomllib
from dataclasses import replace

import pytest
import tomli_w

from clockchoir.characterize import read_free_links
from clockchoir.site.loading import parse_site
from simulators.rig.processes import Child, python_module
from tests.benches import site_document
from tests.integration.conftest import eventually
from tests.integration.test_commission import Command


def run_without_d(show):
    """The services get the site file as it was before d was added. Returns its path."""
    document = tomllib.loads(show.rig.site_path.read_text())
    del document["clocks"]["d"]
    document["links"] = [link for link in document["links"] if "d" not in (link["at"], link["to"])]
    (path := show.rig.folder / "before.toml").write_text(tomli_w.dumps(document))
    for name in [*document["clocks"], "supervisor"]:
        arguments = ["agent", path, name] if name in document["clocks"] else [name, path]
        show.services[name] = Child(
            name, python_module("clockchoir_cli", *arguments), show.rig.folder / "logs"
        )
        show.services[name].start()
    return path


def steer(show, name):
    clock, now_s = show.rig.bench.clocks[name], show.rig.now_s()
    return round(clock.steered_s(now_s + 2) - clock.steered_s(now_s + 1), 15)


@pytest.mark.long
async def test_a_new_clock_and_a_replaced_one_are_proved_while_the_others_keep_time(stage, mosquitto):
    document = site_document(beside="a")
    document["clocks"]["d"] = document["clocks"]["a"]
    document["links"] += [{"at": at, "to": to, "model": "ticc"} for at, to in ("da", "db", "dc", "ad")]
    clocks = {"d": {"phase_s": 2e-6, "frequency": 6e-10}}
    show = stage(parse_site(document), mosquitto.url, clocks=clocks, links={"d-c": {"swapped": True}})
    show.services.clear()
    async with show.running():
        rig, before = show.rig, run_without_d(show)
        await show.until(show.is_locked)
        began_s = show.supervisor.time_s

        # The counters of d-a and d-b are on each other's ports, which no step of d can show.
        ports = {"links[4].port": rig.lines["d-b"].address, "links[5].port": rig.lines["d-a"].address}
        command = await Command.start(rig.site_path, "--newcomer", "d", **ports)
        text = await command.ends(1)
        found = {"d-a": "wrong clocks", "d-b": "wrong clocks", "d-c": "reversed", "a-d": "ok"}
        assert command.verdicts() == found, text
        assert "Link d-a: its far end is b, and should be a" in text
        assert "whether links[4].port and links[5].port are swapped" in text
        assert steer(show, "d") == 0

        command = await Command.start(rig.site_path, "--newcomer", "d", "--lengthen", "50")
        await eventually(lambda: steer(show, "d"))
        command.process.send_signal(signal.SIGINT)
        assert "d is back at the steer" in await command.ends(130)
        assert steer(show, "d") == 0
        assert show.is_locked()
        statuses = [show.supervisor, *show.agents.values()]
        assert not [
            note for each in statuses for note in each.events if note.warning and note.time_s > began_s
        ]

        # Agent b holds the counter of b-c.
        await (agent := show.services.pop("c")).stop()
        rig.clocks["c"]._switches = replace(rig.clocks["c"]._switches, serial="2401CS00009")
        parked = steer(show, "c")
        command = await Command.start(before, "--newcomer", "c")
        text = await command.ends(0)
        assert command.verdicts() == {"b-c": "ok", "c-a": "ok"}
        assert "b, known by its noise" in text
        assert "a, known by its noise" in text
        assert (steer(show, "c"), rig.nonvolatile_writes) == (parked, 0)
        assert show.is_locked()

        show.services["c"] = agent
        agent.start()
        await show.until(lambda: show.modes()["c"] == "following")

    notes = []
    read_free_links(rig.site, [rig.folder / "rig-state/recordings"], notes)
    assert "c was replaced: its figures are of SA.45s_2401CS00009 alone" in "".join(notes)
