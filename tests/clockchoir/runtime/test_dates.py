"""Steps of host clocks, in virtual time: real dates and messages, around cores that only count."""

import random
from types import SimpleNamespace

import pytest

from clockchoir.protocol.messages import Broadcast, Estimate, Origin
from clockchoir.runtime.dates import Dates
from clockchoir.runtime.steps import redated
from clockchoir.runtime.storage import Found
from clockchoir.runtime.timebase import Timebase
from clockchoir.site.graph import Graph
from node_agent.control.core import NodeCore
from node_agent.control.saved import SavedNode
from tests.benches import bench
from tests.releases import FIXTURES, RELEASES
from tests.statuses import broadcast

BOOT_S, HOURS_S = 1_800_000_000.0, 5 * 3600 + 0.37
ESTIMATE = NodeCore(Graph(bench()), "a", 0, era=1).publish(1, {})
SAVED = SavedNode.model_validate_json((FIXTURES / RELEASES[0] / "a.json").read_text())


class Service:
    def __init__(self, world, name, found, boot_id):
        self.world, self.name, self.is_old, self.is_frozen, self.has_state = world, name, False, False, True
        self.timebase = Timebase(world.site)
        self.dates = Dates(self.timebase, world.peers(name), len(world.site.clocks), boot_id)
        self.restored = self.dates.resume(found)
        self.epoch, self.taken, self.taken_s = self.timebase.epoch(), [], None
        self.leads = set()
        """Of the peers' messages over the epoch being worked, as the core gets them."""

    def save(self):
        return SAVED.redated(self.epoch - SAVED.epoch, 1.0) if self.has_state else None

    def files(self):
        return Found(self.dates.anchor, self.dates.to_store(self.save()), self.dates.anchor)

    def message(self):
        if self.name == "supervisor":
            plain = broadcast(self.world.site, self.epoch)
        else:
            plain = ESTIMATE.model_copy(update={"epoch": self.epoch + 1})
        return plain if self.is_old else self.dates.outgoing(plain)

    def work(self):
        """Returns its message, if one is due."""
        epoch = int(self.timebase.epochs() - (0.75 if self.name == "supervisor" else 0.5))
        if epoch <= self.epoch:
            return None
        self.epoch = epoch
        message = self.message()
        if taken := self.dates.review(epoch, self.save, is_connected=self.world.has_broker):
            self.taken, self.taken_s = [*self.taken, taken], self.world.now_s
            if taken.restarts:
                self.epoch = self.timebase.epoch()
        return message


class World:
    """Each service has a host clock of its own."""

    def __init__(self, monkeypatch, clocks="abc", shape="ring", supervisor=True, loss=0.0):
        self.site, self.now_s, self.has_broker = bench(clocks, shape, beside="a"), 100.0, True
        self._loss, self._random = loss, random.Random(1)
        self.names = [*clocks, *["supervisor"] * supervisor]
        self.errors_s, self._host = dict.fromkeys(self.names, 0.0), "a"
        clock = SimpleNamespace(
            monotonic=lambda: self.now_s, time=lambda: BOOT_S + self.now_s + self.errors_s[self._host]
        )
        monkeypatch.setattr("clockchoir.runtime.timebase.time", clock)
        self.services = {}
        for name in self.names:
            self.start(name)
        self.run(70)

    def peers(self, name):
        return (
            list(self.site.clocks)
            if name == "supervisor"
            else [*Graph(self.site).neighbours[name], "supervisor"]
        )

    def start(self, name, found=None, boot_id="first"):
        self._host = name
        self.services[name] = Service(self, name, found or Found(), boot_id)
        return self.services[name]

    def step(self, by_s, *names):
        for name in names or self.names:
            self.errors_s[name] += by_s

    def run(self, duration_s):
        for _ in range(duration_s * 8):
            self.now_s += 0.125
            awake = {name: service for name, service in self.services.items() if not service.is_frozen}
            for self._host, service in awake.items():
                if (message := service.work()) and self.has_broker:
                    for name in sorted(awake.keys() & self.peers(service.name)):
                        if self._random.random() >= self._loss:
                            heard = awake[name].dates.incoming(service.name, message)
                            awake[name].leads.add(heard.epoch - service.epoch)

    def date_errors_s(self):
        """To the nearest hundredth, from the time that the hosts began with."""
        timebases = [service.timebase for service in self.services.values()]
        return {round(t.date_s(t.epochs()) - BOOT_S - self.now_s, 2) for t in timebases}

    def problem(self, name):
        self._host = name
        return self.services[name].dates.problem

    def went_smoothly(self):
        """Each jumped once, all by as much, and no core was restarted or given a misdated message."""
        jumps = {tuple((t.jump_epochs, t.restarts) for t in s.taken) for s in self.services.values()}
        leads = set().union(*(service.leads for service in self.services.values()))
        return [[restarts for _, restarts in taken] for taken in jumps] == [[False]] and leads == {1}


@pytest.fixture
def world(monkeypatch):
    return lambda *arguments, **keys: World(monkeypatch, *arguments, **keys)


@pytest.mark.parametrize("step_s", [HOURS_S, -HOURS_S, -1.0, 1.0, -0.7, 7.5])
@pytest.mark.parametrize("clocks", ["a", "abc"])
def test_a_step_that_all_have_seen_is_taken_up_together_and_no_core_notices(world, clocks, step_s):
    site = world(clocks)
    site.step(step_s)
    for _ in range(25):
        site.run(1)
        assert not any(map(site.problem, site.names))
    assert site.date_errors_s() == {step_s}
    assert site.went_smoothly()
    times_s = [service.taken_s for service in site.services.values()]
    assert max(times_s) - min(times_s) < 0.5


def test_hosts_that_round_the_step_differently_jump_alike(world):
    site = world()
    site.step(3600.49, "a", "supervisor")
    site.step(3600.51, "b", "c")
    site.run(25)
    assert site.went_smoothly()


@pytest.mark.parametrize("step_s", [HOURS_S, -1.0])
@pytest.mark.parametrize("supervisor", [True, False])
def test_one_distant_host_holds_back_all_the_others_until_it_is_stepped_too(world, step_s, supervisor):
    site = world("abcdefgh", "line", supervisor, loss=0.2)
    site.step(step_s, *(name for name in site.names if name != "h"))
    site.run(200)
    assert site.date_errors_s() == {0}
    assert f"stepped by {step_s:+.1f} s" in site.problem("a")
    site.step(step_s, "h")
    site.run(60)
    assert site.date_errors_s() == {step_s}
    assert site.went_smoothly()
    assert not any(map(site.problem, site.names))


def test_an_earlier_release_is_never_left_behind(world):
    site = world()
    site.services["c"].is_old = True
    site.step(HOURS_S, "a", "b", "supervisor")
    site.run(150)
    assert site.date_errors_s() == {0}


def test_a_step_that_is_undone_leaves_nothing(world):
    site = world()
    site.step(HOURS_S)
    site.run(8)
    site.step(-HOURS_S)
    site.run(40)
    assert not any(service.taken for service in site.services.values())


def test_silence_is_not_assent_while_the_broker_is_away(world):
    site = world()
    site.step(HOURS_S, "b")
    site.has_broker = False
    site.run(150)
    site.has_broker = True
    site.run(30)
    assert site.date_errors_s() == {0}


def test_a_freeze_is_no_step_and_no_leave_to_take_one_up(world):
    site = world()
    site.step(HOURS_S, "b")
    site.run(5)
    for is_frozen in (True, False):
        site.services["a"].is_frozen = site.services["b"].is_frozen = is_frozen
        site.run(100)
    assert site.date_errors_s() == {0}
    assert not site.problem("a")


def test_a_freeze_between_two_readings_of_the_time_is_no_step(monkeypatch):
    clock = SimpleNamespace(now_s=0.0, stalls_s=[], monotonic=lambda: clock.now_s)

    def read():
        unix_s = BOOT_S + clock.now_s
        clock.now_s += clock.stalls_s.pop() if clock.stalls_s else 0.0
        return unix_s

    clock.time = read
    monkeypatch.setattr("clockchoir.runtime.timebase.time", clock)
    timebase, clock.stalls_s = Timebase(bench()), [7.0]
    assert timebase.host_step_epochs() == 0


@pytest.mark.parametrize("step_s", [-HOURS_S, -1.0])
def test_a_service_that_slept_through_the_jump_follows_it(world, step_s):
    site = world()
    site.services["b"].is_frozen = True
    site.step(step_s)
    site.run(100)
    site.services["b"].is_frozen = False
    site.run(3)
    assert site.date_errors_s() == {step_s}
    assert site.went_smoothly()


def test_a_service_that_jumped_alone_is_still_understood_and_raises_an_alarm(world):
    site = world("ab", supervisor=False)
    site.services["a"].is_frozen = True
    site.step(HOURS_S, "b")
    site.run(100)
    site.services["a"].is_frozen = False
    site.run(50)
    assert site.services["a"].leads == site.services["b"].leads == {1}
    assert "b took up a step of +18000.0 s" in site.problem("a")


@pytest.mark.parametrize("step_s", [HOURS_S, -HOURS_S, -1.0])
def test_a_service_restarted_on_a_stepped_host_keeps_the_others_epochs(world, step_s):
    site = world()
    site.step(step_s, "b")
    site.run(50)
    before = site.services["b"]
    after = site.start("b", before.files())
    site.run(100)
    assert site.date_errors_s() == {0}
    assert after.restored.epoch == before.epoch
    assert "stepped" in site.problem("b")


@pytest.mark.parametrize("step_s", [HOURS_S, -HOURS_S, -1.0])
@pytest.mark.parametrize("has_files", [True, False])
def test_a_service_restarted_before_the_step_is_taken_up_ends_with_the_others(world, step_s, has_files):
    site = world()
    site.step(step_s)
    site.run(5)
    site.start("supervisor", site.services["supervisor"].files() if has_files else None)
    site.run(30)
    assert site.date_errors_s() == {step_s}
    assert not any(taken.restarts for service in site.services.values() for taken in service.taken)


@pytest.mark.parametrize("step_s", [HOURS_S, -HOURS_S])
def test_a_service_that_was_down_during_the_step_knows_the_age_of_its_state(world, step_s):
    site = world()
    before = site.services.pop("b")
    files = before.files()
    site.step(step_s)
    site.run(100)
    after = site.start("b", files)
    after.has_state = False
    site.run(5)
    assert site.date_errors_s() == {step_s}
    assert after.epoch - after.taken[0].saved.epoch == pytest.approx(105, abs=1)
    assert after.dates.anchor.era > before.dates.anchor.era


def test_a_file_from_before_the_jump_is_redated(world):
    site = world()
    stale = site.services["b"].files()
    site.step(-HOURS_S)
    site.run(30)
    after = site.start("b", stale._replace(anchor=site.services["b"].dates.anchor))
    assert after.epoch - after.restored.epoch == pytest.approx(30, abs=1)


@pytest.mark.parametrize(("running_s", "restarts"), [(60, True), (800, False)])
def test_a_host_that_finds_the_date_soon_after_booting_reads_its_state_again(world, running_s, restarts):
    site = world("a")
    files = {name: service.files() for name, service in site.services.items()}
    # It was off for hours, and starts from the date at which it stopped.
    for name in site.names:
        site.start(name, files[name], "second")
    site.run(running_s)
    site.step(HOURS_S)
    site.run(25)
    assert site.date_errors_s() == {HOURS_S}
    for name, service in site.services.items():
        assert service.taken[0].restarts == restarts
        assert not restarts or service.taken[0].saved == files[name].saved


@pytest.mark.parametrize("step_s", [HOURS_S, -HOURS_S, -1.0])
def test_the_later_of_two_twins_stands_down_after_a_step(world, step_s):
    site = world()
    site.step(step_s)
    site.run(25)
    senior, junior = site.services["b"], site.start("b")
    site.run(5)
    senior.work()
    assert junior.dates.is_senior_twin(senior.message())
    assert not senior.dates.is_senior_twin(junior.message())
    assert not senior.dates.is_senior_twin(senior.message())


@pytest.mark.parametrize("step_s", [HOURS_S, -HOURS_S, -1.0])
def test_a_broadcast_retained_from_before_the_jump_keeps_its_age(world, step_s):
    site = world()
    retained = site.services.pop("supervisor").message()
    site.step(step_s)
    site.run(100)
    assert site.date_errors_s() == {step_s}
    assert site.services["a"].dates.incoming("supervisor", retained).plan == retained.plan


def test_rows_take_the_new_dates_and_a_new_era(world):
    site = world()
    site.step(3600.0)
    site.run(25)
    row = site.services["a"].dates.to_record({"time_s": 7.0, "epoch": 7, "era": 1, "steer": 0.5})
    assert row == {"time_s": 3607.0, "epoch": 3607, "era": 3_600_001, "steer": 0.5}


def test_every_date_in_a_message_moves_and_nothing_else():
    origin = Origin(unbroken_epoch=3, epoch=5, steer=0.0, before_s=0.0, saved_epoch=4)
    dates = {"epoch": 9, "joined_epoch": 6, "timescale": 2, "miswired_epoch": 8, "origin": origin}
    moved = redated(ESTIMATE.model_copy(update=dates), 100)
    assert (moved.epoch, moved.joined_epoch, moved.miswired_epoch) == (109, 106, 108)
    assert (moved.origin.unbroken_epoch, moved.origin.epoch, moved.origin.saved_epoch) == (103, 105, 104)
    assert (moved.timescale, moved.era, moved.reset_epoch) == (2, 1, 0)
    plain = broadcast(bench(), 50, detached={"b": 40}, align_epoch=45)
    moved = redated(plain, 100)
    assert (moved.detached, moved.align_epoch, moved.plan) == ({"b": 140}, 145, plain.plan.redated(100))


@pytest.mark.parametrize("model", [Estimate, Broadcast])
def test_a_date_is_known_by_its_name(model):
    """`redated` would miss a new field that is named otherwise."""
    schema = model.model_json_schema()
    parts = [schema, *schema["$defs"].values()]
    fields = {
        name for p in parts for name, kind in p.get("properties", {}).items() if str(2**53) in str(kind)
    }
    others = {"run", "era", "timescale", "detached", "started_ms"}
    others |= {"jumped_epochs", "jump_epochs", "age_epochs"}
    assert {name for name in fields if name.rpartition("_")[2] != "epoch"} <= others
