"""The first few runs of `make campaign`."""

import pytest

from simulators.campaign.draw import draw
from simulators.campaign.files import describe
from simulators.campaign.judge import judge


# Neighbouring seeds share a site, so every third meets more of them.
@pytest.mark.parametrize("seed", range(2, 38, 3))
def test_the_promises_hold(seed):
    scenario = draw(seed)
    assert judge(scenario).failures == {}, describe(scenario)
