"""What a clock that has run without a break can tell of where the mean has gone."""

import math

from clockchoir.model import DAY_S
from clockchoir.site.graph import Graph
from supervisor.ensemble.positions import Position
from supervisor.ensemble.roster import Roster
from supervisor.leads import Lead
from supervisor.saved import Anchor


class Witnesses:
    """Owns nothing. It ties clocks to the paper clock, and reads their accounts from those ties."""

    def __init__(self, graph: Graph, roster: Roster) -> None:
        self._site, self._tracks = graph.site, roster.tracks
        self._noises = roster.noises
        self._least_sigma_s = graph.tolerances.sync_doubt_s

    def is_unbroken(self, name: str, anchor: Anchor) -> bool:
        return anchor.epoch >= self._tracks[name].thread.unbroken_epoch

    def anchor(self, name: str, position: Position, paper: Lead, first_epoch: int) -> Anchor:
        track = self._tracks[name]
        return Anchor(
            paper.epoch,
            position.offset_s + paper.phase_s - track.own_s - track.thread.before_s,
            paper.frequency - position.steer,
            max(position.steer_sigma, self.least_frequency_sigma(name)),
            track.thread.doubt_s,
            first_epoch,
        )

    def account(self, name: str, anchor: Anchor, position: Position, paper: Lead) -> Lead:
        """How far the mean has moved beyond what the paper clock says, if this clock ran true."""
        track, elapsed_s = self._tracks[name], (paper.epoch - anchor.epoch) * self._site.interval_s
        clock_s = anchor.phase_s + anchor.frequency * elapsed_s + track.own_s + track.thread.before_s
        sigma_s, frequency_sigma = self.sigmas(name, anchor.frequency_sigma, elapsed_s)
        return Lead(
            paper.epoch,
            clock_s - position.offset_s - paper.phase_s,
            anchor.frequency + position.steer - paper.frequency,
            math.hypot(sigma_s, track.thread.doubt_s - anchor.doubt_s),
            math.hypot(frequency_sigma, position.steer_sigma),
        )

    def shifted(self, anchor: Anchor, by: Lead) -> Anchor:
        """An anchor whose account is greater by so much."""
        then = by.at(anchor.epoch, self._site.interval_s)
        return anchor._replace(
            phase_s=anchor.phase_s + then.phase_s, frequency=anchor.frequency + by.frequency
        )

    def least_frequency_sigma(self, name: str) -> float:
        """What a link's filter leaves unknown of a clock's frequency, however long it runs."""
        noise = self._noises[name]
        return math.sqrt(2 * noise.white_fm * noise.filter_walk_fm)

    def sigmas(self, name: str, frequency_sigma: float, elapsed_s: float) -> tuple[float, float]:
        """How far a clock strays in phase and frequency, from a frequency that was known so well."""
        noise, elapsed_s = self._noises[name], abs(elapsed_s)
        aged, walked = noise.aging_per_day / DAY_S * elapsed_s, noise.random_walk_fm * math.sqrt(elapsed_s)
        drift_s = elapsed_s * math.hypot(frequency_sigma, walked / math.sqrt(3), aged / 2)
        return (
            math.hypot(self._least_sigma_s, noise.white_fm * math.sqrt(elapsed_s), drift_s),
            math.hypot(frequency_sigma, walked, aged),
        )
