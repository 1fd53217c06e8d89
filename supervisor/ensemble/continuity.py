"""Which clocks have carried the time without a break, and what that says of how their mean has moved.

The filter follows a paper clock: the mean as it would have run had nobody steered it, joined or left.
Every clock of the ensemble is anchored to it, and so becomes a witness. While the voters stay the same,
their steering alone says how the mean moves. After any change or gap each witness gives its account, and
the largest group that agrees is believed. One that dissents is a rival until it is outvoted, or receivers
decide. With no witness the time is lost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from clockchoir import tuning
from clockchoir.model import DAY_S
from clockchoir.protocol.journal import Journal
from clockchoir.site.graph import Graph
from supervisor.ensemble.parting import Parting
from supervisor.ensemble.positions import Position, locate
from supervisor.ensemble.rivals import Rivals
from supervisor.ensemble.roster import Roster, Turn
from supervisor.ensemble.witnesses import Witnesses
from supervisor.leads import Evidence, Lead
from supervisor.saved import Anchor, Carried, Rival, SavedSupervisor
from supervisor.tracking.estimator import Doubt, Move


@dataclass(slots=True)
class Passage:
    """What the clocks say of one epoch."""

    move: Move
    """Of the mean, beyond the supervisor's own correction."""
    is_lost: bool = False
    dissenters: Sequence[str] = ()
    """Those that have just parted from the paper clock."""
    overturned_epoch: int | None = None
    """A rival has proved right, so the mean was not where it was thought to be since then."""
    is_contested: bool = False
    parting_rate: float = 0.0
    """The fastest at which a new dissenter clearly moves away."""
    rivals: Sequence[Lead] = ()
    """The accounts that dissenting or parting clocks have left open."""


class Continuity:
    """Owns the paper clock, each witness's anchor to it, and the rivals."""

    def __init__(self, graph: Graph, roster: Roster, epoch: int, journal: Journal) -> None:
        self._graph, self._roster, self._journal = graph, roster, journal
        self._interval_s = graph.site.interval_s
        self._witnesses = Witnesses(graph, roster)
        self._paper = Lead(epoch, 0.0)
        """The mean's lead over the paper clock, less the supervisor's corrections."""
        self.anchors: dict[str, Anchor] = {}
        self.rivals = Rivals(self._interval_s, journal)
        self._parting = Parting(self._witnesses)
        self._weights: Mapping[str, float] = {}
        """Of the voters when the anchors were last renewed."""
        self._timescale: int | None = None
        self._is_lost = False
        self._bridged: Doubt | None = None
        """While the mean is known only through the witnesses: the doubt that the filter has been told."""
        self.overturned_epoch: int | None = None
        """Since when a rival that has just won was right. The next epoch tells the filter."""

    @property
    def timescale(self) -> int | None:
        """The one to vouch for. A witness that comes back must not give way to clocks that lost the time."""
        return self._timescale if self._is_lost and self.anchors else self._roster.timescale

    def start_over(self, epoch: int) -> None:
        """The receivers have set the time afresh, so nothing from before bears on it."""
        self.anchors.clear()
        self.rivals.all.clear()
        self._parting.note_check()
        self.rivals.report(epoch)
        self._paper = Lead(epoch, 0.0)
        self._is_lost, self._bridged, self.overturned_epoch = False, None, None

    def open_leads(self) -> list[Lead]:
        """Every account, other than the paper clock's, that the clocks have left standing."""
        return self.rivals.open_leads() + self._parting.leads

    def count_witnesses(self, since_epoch: int) -> int:
        """Clocks that keep the time together now, and have each carried it since then."""
        located = self._roster.offsets_s
        return sum(name in located and a.first_epoch <= since_epoch for name, a in self.anchors.items())

    def advance(self, epoch: int, turn: Turn) -> Passage:
        roster, overturned_epoch = self._roster, self.overturned_epoch
        is_interrupted = turn.is_regrouped or epoch != self._paper.epoch + 1 or not roster.is_heard
        if self._bridged is None and (is_interrupted or overturned_epoch is not None):
            self._bridged = Doubt()
        self._paper = self._paper.at(epoch, self._interval_s)
        if self._bridged is not None or len(roster.offsets_s) < len(roster.tracks):
            self.anchors = {n: a for n, a in self.anchors.items() if self._witnesses.is_unbroken(n, a)}
        if not roster.is_heard:
            self._is_lost |= not (self.anchors or self._unbroken_rivals())
            return Passage(Move(epoch), self._is_lost)

        self.overturned_epoch = None
        is_quiet = (
            self._bridged is None and not self.rivals.all and self.anchors.keys() == roster.offsets_s.keys()
        )
        if is_quiet and epoch % tuning.ANCHOR_EPOCHS:
            return Passage(self._tell(self._steered(epoch, turn)))
        positions = locate(self._graph, roster)
        move = self._steered(epoch, turn) if self._bridged is None else self._bridge(positions)
        self._is_lost = move is None
        if move is None:
            return Passage(Move(epoch), is_lost=True)
        self._tell(move)
        dissenters = self._hear_witnesses(positions)
        if roster.settled and self.overturned_epoch is None:
            self._renew_anchors(positions)
        self.rivals.report(epoch)
        rates = [abs(lead.frequency) for lead in dissenters.values() if lead.is_moving]
        is_contested, rate = bool(self.rivals.all), max(rates, default=0.0)
        return Passage(move, False, list(dissenters), overturned_epoch, is_contested, rate, self.open_leads())

    def weigh(self, evidence: Sequence[Evidence], *, is_any_believed: bool) -> None:
        """Lets the receivers decide between the paper clock and its rivals."""
        if is_any_believed:
            self._parting.note_check()
        if self.rivals.all and evidence and self.overturned_epoch is None:
            if winner := self.rivals.weigh(self._paper.epoch, evidence):
                self._side_with(winner, "the receivers show")
            self.rivals.report(self._paper.epoch)

    def _tell(self, move: Move) -> Move:
        paper = self._paper
        self._paper = Lead(move.epoch, paper.phase_s + move.phase_s, paper.frequency + move.frequency)
        return move

    def _steered(self, epoch: int, turn: Turn) -> Move:
        phase_s = frequency = 0.0
        for name, weight in self._roster.weights.items():
            phase_s += weight * turn.changes[name].surprise_s
            frequency += weight * turn.changes[name].hold
        return Move(epoch, phase_s, frequency)

    def _accounts(self, positions: Mapping[str, Position]) -> dict[str, Lead]:
        return {
            name: self._witnesses.account(name, anchor, positions[name], self._paper)
            for name, anchor in self.anchors.items()
            if name in positions
        }

    def _unbroken_rivals(self) -> list[Rival]:
        return [rival for rival in self.rivals.all if self._witnesses.is_unbroken(rival.clock, rival.anchor)]

    def _bridge(self, positions: Mapping[str, Position]) -> Move | None:
        """The move by the witnesses' accounts. None if no witness can be reached."""
        if not self.anchors.keys() & positions.keys():
            # A rival knows where the paper clock stood against it, whichever of them is right.
            for clock, anchor, lead, *_ in self._unbroken_rivals():
                back = lead._replace(phase_s=-lead.phase_s, frequency=-lead.frequency)
                self.anchors.setdefault(clock, self._witnesses.shifted(anchor, back))
        if not (accounts := self._accounts(positions)):
            return None
        say = self._say(accounts)
        assert self._bridged is not None
        doubt = self._doubt(say, accounts, positions)
        told, self._bridged = self._bridged, Doubt(*map(max, doubt, self._bridged))
        return Move(
            self._paper.epoch,
            sum(share * accounts[name].phase_s for name, share in say.items()),
            sum(share * accounts[name].frequency for name, share in say.items()),
            Doubt(*(now - before for now, before in zip(self._bridged, told, strict=True))),
        )

    def _say(self, accounts: Mapping[str, Lead]) -> dict[str, float]:
        """Each witness's share in the account that is believed."""
        weights = self._roster.weights

        def rank(name: str) -> tuple[bool, bool, int]:
            # Those that voted throughout go first, then the most recently anchored.
            return name in weights and name in self._weights, name in weights, self.anchors[name].epoch

        ranked = sorted(accounts, key=lambda name: (rank(name), weights.get(name, 0.0)), reverse=True)
        best: list[str] = []
        for centre in ranked:
            if 2 * len(best) >= len(ranked):
                break
            group = [name for name in ranked if accounts[name].less(accounts[centre]).is_noise]
            # One that knows too little to disagree with either side is on neither.
            if best:
                group = [name for name in group if name not in best]
                rest = [n for n in best if not accounts[n].less(accounts[centre]).is_noise]
                best = group if len(group) > len(rest) else best
            else:
                best = group
        shares = {name: self._roster.merits[name] for name in best if rank(name) == rank(best[0])}
        return {name: share / sum(shares.values()) for name, share in shares.items()}

    def _doubt(
        self, say: Mapping[str, float], accounts: Mapping[str, Lead], positions: Mapping[str, Position]
    ) -> Doubt:
        """What the filter, which assumed that the same clocks ran on, does not allow for."""
        roster, witnesses = self._roster, self._witnesses
        elapsed_s = (self._paper.epoch - min(self.anchors[name].epoch for name in say)) * self._interval_s
        phase = frequency = aging = 0.0
        for name in sorted(say.keys() | self._weights.keys() | roster.weights.keys()):
            anchor, share = self.anchors.get(name), say.get(name, 0.0)
            before, now = self._weights.get(name, 0.0), roster.weights.get(name, 0.0)
            known = anchor.frequency_sigma if anchor and share else witnesses.least_frequency_sigma(name)
            sigma_s, frequency_sigma = witnesses.sigmas(name, known, elapsed_s)
            phase += ((share - before) * sigma_s) ** 2
            if anchor and share:
                phase += share**2 * max(0.0, accounts[name].sigma_s ** 2 - sigma_s**2)
            # Until the clocks settle, the phase is told anew in each epoch, whatever the frequency.
            if roster.settled:
                frequency += ((share - before) * frequency_sigma) ** 2
                frequency += ((share - now) * positions[name].steer_sigma) ** 2 if name in positions else 0.0
                aging += ((now - before) * self._graph.site.clocks[name].noise.aging_per_day / DAY_S) ** 2
        return Doubt(phase, frequency, aging)

    def _hear_witnesses(self, positions: Mapping[str, Position]) -> dict[str, Lead]:
        """Returns the accounts of those that have just come to dissent."""
        rivals, epoch = self.rivals, self._paper.epoch
        accounts = self._accounts(positions)
        is_checked = self._bridged is not None
        dissenters = {
            name: lead
            for name, lead in accounts.items()
            if not lead.is_noise and (is_checked or name not in self._roster.weights)
        }
        for name in dissenters:
            rivals.add(name, self.anchors.pop(name), accounts.pop(name))
        for index, rival in enumerate(rivals.all):
            if rival.clock in positions and self._witnesses.is_unbroken(rival.clock, rival.anchor):
                lead = self._witnesses.account(rival.clock, rival.anchor, positions[rival.clock], self._paper)
                rivals.all[index] = rival._replace(lead=lead)
        supporters = {name: (self.anchors[name], lead) for name, lead in accounts.items()}
        if winner := rivals.vote(epoch, supporters, self._roster.noises):
            self._side_with(winner, "the other clocks show")
        return dissenters

    def _side_with(self, winner: Rival, why: str) -> None:
        lead, located = winner.lead.at(self._paper.epoch, self._interval_s), self._roster.offsets_s
        self._journal.note(
            f"{why} that clock {winner.clock} kept the time, and the others moved by "
            f"{lead.phase_s * 1e9:+.0f} ns",
            warning=True,
        )
        right = {r.clock: r.anchor for r in self.rivals.side_with(lead) if r.lead.epoch == lead.epoch}
        if right.keys() - located.keys():
            # They are still on time, so the others are to come to them.
            self.anchors = right
        else:
            self.anchors = {name: self._witnesses.shifted(a, lead) for name, a in self.anchors.items()}
        self._parting.note_check()
        self.overturned_epoch = winner.anchor.epoch

    def _renew_anchors(self, positions: Mapping[str, Position]) -> None:
        paper, anchors = self._paper, self.anchors
        is_due = self._bridged is not None or not paper.epoch % tuning.ANCHOR_EPOCHS
        for name in self._roster.offsets_s:
            if is_due or name not in anchors:
                first_epoch = anchors[name].first_epoch if name in anchors else paper.epoch
                anchors[name] = self._witnesses.anchor(name, positions[name], paper, first_epoch)
        if is_due:
            self._parting.review(anchors, self.rivals.open_clocks(), positions, paper)
        self._weights, self._timescale, self._bridged = self._roster.weights, self._roster.timescale, None

    def save(self) -> Carried:
        return Carried(
            self._paper,
            dict(self._weights),
            dict(self.anchors),
            list(self.rivals.all),
            self._is_lost,
            self._timescale,
            dict(self._parting.anchors),
        )

    def resume(self, saved: SavedSupervisor) -> None:
        """Call after the roster's."""
        tracks, carried = self._roster.tracks, saved.carried
        if not carried:
            # Format 1: its voters were together, and on the mean's frequency at their long-term steers.
            sigma = self._witnesses.least_frequency_sigma
            anchors = {
                name: Anchor(mark.epoch, -mark.own_s, -mark.hold_steer, sigma(name), 0.0, saved.start_epoch)
                for name, mark in saved.marks.items()
                if name in self._roster.weights
            }
            carried = Carried(
                Lead(saved.epoch, 0.0), self._roster.weights, anchors, [], False, saved.timescale
            )
        self._paper, self._is_lost, self._bridged = carried.paper, carried.is_lost, Doubt()
        self._timescale = carried.timescale
        self._weights = {name: weight for name, weight in carried.weights.items() if name in tracks}
        self.anchors = {name: anchor for name, anchor in carried.anchors.items() if name in tracks}
        self._parting.anchors = {n: anchor for n, anchor in carried.checked_anchors.items() if n in tracks}
        self.rivals.all = [rival for rival in carried.rivals if rival.clock in tracks]
