"""Runs that differ only in their faults are alike until the first one starts. That part is run once."""

import copy

from clockchoir.runtime.state import SAVE_EVERY_EPOCHS
from simulators.engines.cores import CoresEngine
from tests.benches import scenario


class LeadIn:
    def __init__(self, site, seed, start_s, **keys):
        """For faults from `start_s` on."""
        self._site, self._seed, self._keys = site, seed, keys
        # An engine saves only the services that will crash, so each run must make the last save itself.
        self._epochs = int(start_s / site.interval_s - 1) // SAVE_EVERY_EPOCHS * SAVE_EVERY_EPOCHS
        self._engine = CoresEngine(scenario(site, self._epochs * site.interval_s, seed, **keys))
        self._run = self._engine.run()

    def simulate(self, duration_s, faults=()):
        """Returns what `benches.simulate` would, but for the order of services within an epoch's events."""
        engine = CoresEngine(scenario(self._site, duration_s, self._seed, faults, **self._keys))
        self._take_over(engine)
        run = engine.run()
        for name in run.arrays():
            getattr(run, name)[: self._epochs] = getattr(self._run, name)
        return run

    def _take_over(self, engine):
        """The engine keeps its own world and faults, and gets a copy of all that the services have done."""
        engine._unsteered_readings_s(engine._world.draw(self._epochs))
        copies = {}
        for name in ("epoch", "events", "supervisor", "_retained", "_listened_epochs"):
            setattr(engine, name, copy.deepcopy(getattr(self._engine, name), copies))
        for station, ours in zip(engine.stations.values(), self._engine.stations.values(), strict=True):
            for name in ("core", "steer", "steered_s", "is_open", "was_found"):
                setattr(station, name, copy.deepcopy(getattr(ours, name), copies))
