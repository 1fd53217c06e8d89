import pytest

from clockchoir.protocol.journal import Event
from simulators.campaign.exclusions import waivers
from simulators.campaign.lookalikes import Lookalikes
from simulators.campaign.timeline import Timeline
from tests.benches import bench, fault, scenario

RING, LINE, LONE = bench(), bench("abcd", shape="line"), bench("a", beside="a")
STEP = fault("clock_phase_step", 500, target="a", size_s=1e-6)
LIE = fault("gnss_step", 500, 100, "ga", size_s=1e-6)
WILD = fault("outliers", 500, 100, share=0.3, size_s=1e-6)
CUT = fault("clock_power_cycle", 300, 10)
CALL = Event(900, "supervisor", "if they are right, run `clockchoir accept-gnss`", warning=True)
EXCLUDED = Event(900, "supervisor", "receiver ga is excluded: it stepped", warning=True)
JUMPED = Event(900, "a", "excluded: the clock jumped against b", warning=True)


def lookalikes(site, faults, **keys):
    case = scenario(site, 1000, faults=faults, **keys)
    return Lookalikes(Timeline(case), waivers(case))


@pytest.mark.parametrize(
    ("site", "faults", "is_fair"),
    [
        (RING, [], False),
        (RING, [LIE], False),
        (RING, [LIE | {"target": None}], True),
        (RING, [LIE, fault("gnss_outage", 400, 300, "gc")], True),
        (RING, [LIE | {"start_s": 20}], True),
        (RING, [STEP], False),
        (RING, [STEP, fault("counter_outage", 490, 100)], True),
        (RING, [STEP, fault("message_delay", 490, 100, max_s=20)], True),
        (LONE, [STEP], True),
        (LONE, [CUT], False),
        (LONE, [WILD], False),
    ],
)
def test_an_operator_may_be_called_only_if_every_receiver_could_seem_wrong(site, faults, is_fair):
    assert lookalikes(site, faults).is_needless_call(CALL) != is_fair


@pytest.mark.parametrize(
    ("site", "faults", "event", "is_fair"),
    [
        (RING, [LIE], EXCLUDED, True),
        (RING, [LIE | {"target": "gc"}], EXCLUDED, False),
        (RING, [STEP], EXCLUDED, False),
        (LONE, [STEP], EXCLUDED, True),
        (RING, [WILD | {"target": "a-ga"}], EXCLUDED, True),
        (RING, [WILD | {"target": "a-b"}], EXCLUDED, False),
        (RING, [], Event(900, "supervisor", "check for spoofing", warning=True), False),
        (RING, [], Event(900, "supervisor", "cleared: check for spoofing"), True),
        (RING, [], Event(900, "supervisor", "receiver ga is silent", warning=True), True),
        (RING, [LIE], JUMPED, False),
        (LINE, [STEP], JUMPED, True),
        (LINE, [STEP | {"target": "b"}], JUMPED, True),
        (LINE, [STEP | {"target": "c"}], JUMPED, False),
        (RING, [WILD | {"target": "a-b"}], JUMPED, True),
    ],
)
def test_a_device_may_be_blamed_only_for_what_looks_like_its_fault(site, faults, event, is_fair):
    assert lookalikes(site, faults).is_false_alarm(event) != is_fair


@pytest.mark.parametrize(
    ("liar", "named", "is_fair"),
    [
        ("a", "a", True),
        ("b", "a", False),
        ("supervisor", "the supervisor", True),
        ("a", "the supervisor", False),
    ],
)
def test_only_a_service_that_has_been_wrong_may_have_a_message_refused(liar, named, is_fair):
    wrong = fault("wrong_field", 500, 1, liar, field="correction", value=1e-6)
    refusal = Event(510, "c", f"refused a message from {named}, as a date is in the future")
    assert lookalikes(RING, [wrong]).is_unfair_refusal(refusal) != is_fair


@pytest.mark.parametrize(
    ("blind", "faults", "is_ambiguous"),
    [
        ("abc", [], True),
        ("ab", [], False),
        ("bc", [STEP], True),
        ("bc", [CUT | {"target": "a"}], True),
        ("", [fault("sensor_stuck", 100, 500)], True),
    ],
)
def test_one_steady_clock_settles_a_doubt(blind, faults, is_ambiguous):
    clocks = {name: {"room": {"file": "room.txt", "sensor": name not in blind}} for name in "abc"}
    assert lookalikes(RING, faults, clocks=clocks).is_ambiguous[-1] == is_ambiguous
