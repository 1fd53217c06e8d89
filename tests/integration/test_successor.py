"""A clock and a receiver give way to others on the same cables, under other names."""

import tomllib

import numpy as np
import tomli_w

from simulators.rig.processes import Child, python_module
from tests.benches import NS, bench


def rename(path, old, new):
    document = tomllib.loads(path.read_text())
    for table in ("clocks", "receivers"):
        document[table] = {new if name == old else name: entry for name, entry in document[table].items()}
    for link in document["links"]:
        link |= {end: new for end in ("at", "to") if link[end] == old}
    path.write_text(tomli_w.dumps(document))


async def test_the_agents_that_read_them_go_on_running(stage, mosquitto):
    play = stage(bench(beside="ab"), mosquitto.url)

    def link(at, to):
        return (status := play.agents[at].links.get(to)) and status.state

    def receiver(name):
        return (status := play.supervisor.receivers.get(name)) and status.state

    async with play.running():
        await play.until(play.is_locked)
        rig, leaver = play.rig, play.services.pop("c")
        others = list(play.services)
        rename(rig.site_path, "c", "d")
        rename(rig.site_path, "ga", "gx")
        for service in play.services.values():
            service.ask_to_reload()
        await play.until(lambda: all("reloaded" in play.log(name) for name in others))
        await leaver.stop()
        play.services["d"] = Child(
            "d", python_module("clockchoir_cli", "agent", rig.site_path, "d"), rig.folder
        )
        play.services["d"].start()
        await play.until(lambda: "following" in play.log("d"))
        await play.until(lambda: link("b", "d") == receiver("gx") == "good")
        assert set(play.supervisor.receivers) == {"gx", "gb"}
        assert {play.modes()[name] for name in others} == {"tracking"}
        assert np.ptp(play.errors_s()) < 5 * NS
        play.check()
