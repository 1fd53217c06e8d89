"""The promises, each as a mask over the epochs of a run of the `cores` engine."""

import numpy as np

from clockchoir.protocol.modes import EnsembleMode, NodeMode
from clockchoir.site.tables import Site
from simulators.campaign import limits
from simulators.campaign.timeline import Mask, Timeline, count_since, ever_since
from simulators.world.run import Run

_CLAIMS = [NodeMode.TRACKING.value, NodeMode.FOLLOWING.value]
UNKNOWN_S, _DOWN = 0.5, "down"  # As run.npz marks no bound, and a service that is not running.
_SAVED_EPOCHS = limits.PROOF_EPOCHS + limits.SAVING_EPOCHS  # A time known for so long is proven and saved.
_SHOWING_EPOCHS = 30  # A clock that has stepped may vote for so long before its links show the break.


def is_known(run: Run) -> Mask:
    assert run.bound_s is not None
    return run.bound_s < UNKNOWN_S


def is_claiming(run: Run) -> Mask:
    """A column per clock: it says that it has the ensemble's time."""
    assert run.clock_modes is not None
    return np.isin(run.clock_modes, _CLAIMS)


def is_outside(run: Run) -> Mask:
    """A column per clock: it claims the ensemble's time, and is outside a known bound."""
    assert run.bound_s is not None
    # A phase that is not a number is within no bound.
    is_within = np.abs(run.clocks) <= run.bound_s[:, None]
    return is_claiming(run) & is_known(run)[:, None] & ~is_within


def shortfalls(run: Run, site: Site, near_s: float, together_s: float) -> dict[str, Mask]:
    """Each way in which a site may not have recovered, and when."""
    assert run.mode is not None and run.clock_modes is not None
    wanted = EnsembleMode.TRACKING if site.steers_to_gnss else EnsembleMode.FREE_RUNNING
    found = {f"the ensemble is not {wanted.value}": run.mode != wanted.value}
    if site.receivers:
        found["the bound is unknown"] = ~is_known(run)
    for name, modes in zip(site.clocks, run.clock_modes.T, strict=True):
        # A lone clock without a receiver has nothing to track.
        is_astray = ~np.isin(modes, _CLAIMS) if site.links else modes == _DOWN
        if is_astray.any():
            found[f"clock {name} is {modes[is_astray][-1]}"] = is_astray
    off_s, apart_s = np.abs(run.clocks).max(axis=1), np.ptp(run.clocks, axis=1)
    found[f"a clock is {off_s.max() * 1e9:.0f} ns off"] = ~(off_s <= near_s)
    found[f"the clocks are {apart_s.max() * 1e9:.0f} ns apart"] = ~(apart_s <= together_s)
    return found


def is_needlessly_unknown(run: Run, line: Timeline) -> Mask:
    """The bound is unknown, though a clock has carried the time since it was known, and can say so."""
    assert run.bound_s is not None and run.clock_modes is not None
    site, epochs = line.site, len(run.time_s)
    # Clocks that are still pulling together cannot carry a time yet.
    was_known = is_known(run) & ever_since(np.asarray(run.mode == EnsembleMode.TRACKING.value))
    # A supervisor that dies before its first save cannot remember.
    is_crashed = line.hit("supervisor", "supervisor_crash")[:epochs]
    if len(forgets := np.flatnonzero(is_crashed & (np.cumsum(was_known) < _SAVED_EPOCHS))):
        was_known[: forgets[-1]] = False
    is_carried = np.zeros(epochs, bool)
    moves_s = np.abs(np.diff(run.clocks - run.free, axis=0, prepend=0.0))
    for column, (name, clock) in enumerate(site.clocks.items()):
        is_voting = was_known & (run.clock_modes[:, column] == NodeMode.TRACKING.value)
        has_voted = count_since(is_voting, line.has_just_stepped(name, _SHOWING_EPOCHS)[:epochs]) > 0
        is_aligned = moves_s[:, column] > 2 * clock.max_steer * site.interval_s
        is_broken = ever_since(is_aligned | line.is_unlocked(name)[:epochs])
        is_carried |= has_voted & ~is_broken & line.is_up(name)[:epochs]
    return is_carried & line.is_up("supervisor")[:epochs] & (run.bound_s >= UNKNOWN_S)
