import numpy as np
import pytest

from simulators.engines.cores import CoresEngine
from simulators.world.run import FORMAT_VERSION, Run
from simulators.world.scenario import load_scenario
from tests.releases import FIXTURES, RELEASES


@pytest.mark.parametrize("release", RELEASES)
def test_an_earlier_releases_run_is_laid_out_as_ours_and_its_seed_gives_the_same_world(release, tmp_path):
    scenario = load_scenario(FIXTURES / "scenario.toml", duration_s=100)
    with (
        np.load(FIXTURES / release / "run.npz") as old,
        np.load(CoresEngine(scenario).run().save(tmp_path)) as new,
    ):
        before, now = dict(old), dict(new)
    for name, array in before.items():
        assert (now[name].shape, now[name].dtype.kind) == (array.shape, array.dtype.kind), name
    for name in ("time_s", "free", "receivers"):
        assert now[name] == pytest.approx(before[name], rel=1e-9, abs=0)
    assert before.pop("version") == FORMAT_VERSION
    assert 0 < Run(**before).summary(scenario.site).sync_rms_s < 5e-9
