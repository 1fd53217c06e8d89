"""The alarm for a sender with another site file."""

from collections import Counter

import pytest

from clockchoir.protocol.journal import Journal
from clockchoir.protocol.senders import Senders
from tests.benches import bench

OLD, NEW = bench(), bench(tracking={"period_s": 20})


def hear(senders, site, epochs):
    assert all(senders.is_timely("b", epoch + 1, site.fingerprint, epoch) for epoch in epochs)


@pytest.mark.parametrize("is_first_to_reload", [True, False])
def test_hosts_that_are_reloaded_minutes_apart_say_nothing(is_first_to_reload):
    journal = Journal("a")
    senders = Senders(OLD, journal, Counter())
    for start, before, after in [(0, OLD, NEW), (1000, NEW, OLD)]:
        if is_first_to_reload:
            senders.take_site(after)
        hear(senders, before if is_first_to_reload else after, range(start, start + 290))
        if not is_first_to_reload:
            senders.take_site(after)
        hear(senders, after, range(start + 290, start + 1000))
    assert journal.take_events() == []


def test_a_difference_that_lasts_is_an_alarm_until_the_files_agree_or_the_sender_is_removed():
    journal = Journal("a")
    senders = Senders(OLD, journal, Counter())
    hear(senders, NEW, range(301))
    assert "b and a have different site files" in journal.alarms["site b"]
    hear(senders, OLD, [301])
    assert not journal.alarms

    hear(senders, NEW, range(302, 603))
    assert journal.alarms
    senders.take_site(bench("ac"))
    assert not journal.alarms
