"""Routine changes to a running site, as a real chronyd and the rig's truth see them."""

import asyncio
import copy
import csv
import json
import tomllib

import numpy as np
import pytest
import tomli_w

from clockchoir.protocol.messages import STALE_EPOCHS
from clockchoir.site.document import apply_settings
from clockchoir.site.loading import parse_site
from tests.benches import NS, RECEIVER, site_document
from tests.integration.conftest import eventually
from tests.integration.test_commission import Command
from tests.integration.test_operations import without
from tests.integration.timekeepers import Chronyd, Server
from tests.supervisor.monitoring.test_web import fetch


class Operator:
    """Starts the site without clock d, and changes its file."""

    def __init__(self, play):
        self._play, self._settings = play, []
        self.newcomer = play.services.pop("d")
        self._first, play.services = play.services, {}
        self.readers = list(self._first.values())
        """The processes that run throughout."""

    def start(self):
        self._whole = tomllib.loads(self._play.rig.site_path.read_text())
        self.write()
        self._play.services |= self._first
        for service in self._first.values():
            service.start()

    def write(self, *settings, with_d=False, path=None):
        """Earlier settings stay."""
        self._settings += settings
        apply_settings(document := copy.deepcopy(self._whole), self._settings)
        text = tomli_w.dumps(document if with_d else without(document, "d"))
        (path or self._play.rig.site_path).write_text(text)

    async def reload(self, words="reloaded"):
        """One after another, as if each had a host of its own."""
        for child in self.readers:
            before = child.log_path.read_text().count(words)
            child.ask_to_reload()
            await eventually(
                lambda c=child, n=before: c.log_path.read_text().count(words) > n or c.has_failed
            )
            assert not child.has_failed, child.log_path.read_text()


def recorded(rig, name, since_epoch):
    """That service's rows, each by the heading that it stands under."""
    rows = []
    for path in sorted((rig.folder / "rig-state/recordings").glob(f"{name}.*.csv")):
        for section in path.read_text().split("# clockchoir-recording")[1:]:
            rows += csv.DictReader(section.splitlines()[1:])
    return [row for row in rows if int(row["epoch"]) >= since_epoch]


@pytest.mark.long
async def test_a_setting_a_recalibration_and_a_fourth_clock_disturb_nothing(
    stage, mosquitto, sockets, started, tmp_path
):
    # The antenna's cable has not been measured yet, and the site file says how little is known of it.
    document = site_document(beside="a", receiver=RECEIVER | {"offset_uncertainty_s": 25 * NS})
    document["clocks"]["d"] = document["clocks"]["a"]
    document["links"] += [{"at": "d", "to": to, "model": "ticc"} for to in "bc"]
    truth = {
        "clocks": {"d": {"phase_s": 100 * NS, "frequency": 2e-10}},
        "receivers": {"ga": {"offset_s": 38 * NS, "wander_s": 0.0}},
    }
    play = stage(parse_site(document), mosquitto.url, **truth)
    rig, operator, chronyd = play.rig, Operator(play), started(Chronyd(sockets, "a"))
    learnt, sources, is_over = [], [], asyncio.Event()

    async def watch():
        while not is_over.is_set():
            learnt.append((play.supervisor.time_s, play.supervisor.learning.learnt_s))
            sources.append((await chronyd.sources())["a"])
            await asyncio.sleep(0.5)  # chronyd must be asked.

    async with play.running():
        operator.start()
        pulses = ["--pps", rig.pulses.folder / "a", "--chrony", sockets / "a"]
        operator.readers.append(started(Server(tmp_path, rig.site_path, "a", *pulses)))
        await play.until(play.is_locked)
        await chronyd.selects("a")
        begun = {child.log_path: len(child.log_path.read_text()) for child in operator.readers}
        first_epoch, watcher = play.broadcast.epoch, asyncio.create_task(watch())

        operator.write("tracking.period_s=5", "clocks.b.max_steer=1e-8")
        assert play.agents["b"].health["steer_range_left"] > 1e-8
        await operator.reload()
        await play.until(lambda: play.agents["b"].health["steer_range_left"] <= 1e-8)

        assert np.mean(play.errors_s()[:3]) == pytest.approx(38 * NS, abs=8 * NS)
        operator.write("receivers.ga.offset_s=38e-9", "receivers.ga.offset_uncertainty_s=2e-9")
        await operator.reload()
        await play.until(lambda: "by the new site file the clocks are +" in play.log("supervisor"))

        # While the clocks slew.
        operator.write(with_d=True, path=(draft := rig.folder / "draft.toml"))
        command = await Command.start(draft, "--newcomer", "d")
        report = " ".join((await command.ends(0)).split())
        assert all(f"d-{to} {to}, known by its noise" in report for to in "bc"), report
        assert command.verdicts() == {"d-b": "ok", "d-c": "ok"}
        draft.replace(rig.site_path)
        await operator.reload()
        play.services["d"] = operator.newcomer
        operator.newcomer.start()
        await play.until(lambda: "d" in play.supervisor.members and play.modes()["d"] == "following")
        await play.until(lambda: max(map(abs, play.errors_s())) < 10 * NS)
        view = json.loads((await fetch(f"{play.supervisor.web_url}status.json"))[1])
        assert view["clocks"]["d"]["mode"] == "following"

        # And away again, in the order of `setup`.
        operator.write()
        await operator.reload()
        await play.services.pop("d").stop()
        await play.lasts(2 * STALE_EPOCHS)
        assert set(play.supervisor.members) == set("abc")
        told = "".join(log.read_text()[start:] for log, start in begun.items())
        assert " WARNING " not in told, told

        in_force = play.supervisor.site
        operator.write("clocks.a.white_fn=1e-10")
        await operator.reload("did you mean white_fm?")
        await play.until(lambda: all("stays in force" in play.alarms(name) for name in play.services))
        assert {each.site for each in [play.supervisor, *map(play.agents.get, "abc")]} == {in_force}
        last_epoch = play.broadcast.epoch - 2
        is_over.set()
        await watcher

    rows = {
        name: [row for row in recorded(rig, name, first_epoch) if int(row["epoch"]) <= last_epoch]
        for name in play.services
    }
    assert {row["mode"] for each in rows.values() for row in each} == {"tracking"}
    assert "link_d" not in rows["b"][0]
    assert any("link_d" in row for row in rows["b"])
    assert all(state == "*" and age_s <= 5 for state, age_s in sources), sources

    times_s, learnt_s = np.array(learnt).T
    assert np.all(np.diff(learnt_s) >= 0)
    assert np.ptp(learnt_s) > 0.7 * np.ptp(times_s)

    epochs, bounds_s = np.array([(row["epoch"], row["bound_s"]) for row in rows["supervisor"]], float).T
    errors_s = rig.truth().clocks[epochs.astype(int) - int(rig.site.pace.start_unix_s), :3]
    assert len(epochs) > 0.9 * (last_epoch - first_epoch)
    assert np.all(np.abs(errors_s).max(axis=1) < bounds_s) and bounds_s.max() < 200 * NS
    # PRTC-A's MTIE mask, for the intervals over which 38 ns could break it.
    for lag in range(1, 100):
        limits_s = 25 * NS + 0.275 * NS * (epochs[lag:] - epochs[:-lag])
        assert np.all(np.abs(errors_s[lag:] - errors_s[:-lag]).max(axis=1) < limits_s), lag
    assert rig.nonvolatile_writes == 0
