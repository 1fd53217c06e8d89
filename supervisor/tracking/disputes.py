"""A receiver that disagrees with the clocks may be right. This is how far, and what rules that out."""

import math
from collections.abc import Mapping, Sequence
from statistics import linear_regression, pvariance

from clockchoir import tuning
from supervisor.leads import Lead
from supervisor.saved import Dispute, Miss
from supervisor.tracking.estimator import Innovation


def middle(misses: Sequence[Miss]) -> Miss:
    """Proof against wild readings, and exact on a ramp."""
    epochs, misses_s = zip(*misses, strict=True)
    low = (len(misses) - 1) // 2
    return Miss(sorted(epochs)[low], sorted(misses_s)[low])


def opened(
    miss: Miss, believed_epoch: int, noise_s: float, interval_s: float, *, is_step: bool, has_past: bool
) -> Dispute:
    """One miss says nothing of the rate, and the receiver may go silent before it gives another."""
    room_s = tuning.FASTEST_ROOM * (miss.epoch - believed_epoch) * interval_s
    is_sudden = is_step and abs(miss.miss_s) > room_s
    lead = Lead(*miss, sigma_s=noise_s, frequency_sigma=noise_s / interval_s)
    step_s = miss.miss_s if is_sudden else 0.0
    return Dispute(believed_epoch, miss, miss, miss, lead, is_sudden, has_past=has_past, step_s=step_s)


def followed(dispute: Dispute, miss: Miss, sigma_s: float, noise_s: float, interval_s: float) -> Dispute:
    """`sigma_s` is that of the miss, and `noise_s` the receiver's own part in it."""
    base, next_base = dispute.base, dispute.next_base
    if _has_jumped(dispute, miss, interval_s):
        base = next_base = miss
    elif miss.epoch - next_base.epoch >= max(tuning.RATE_EPOCHS, (miss.epoch - dispute.first.epoch) // 4):
        base, next_base = next_base, miss
    span_s = max(1, miss.epoch - base.epoch) * interval_s
    lead = Lead(miss.epoch, miss.miss_s, (miss.miss_s - base.miss_s) / span_s, noise_s, noise_s / span_s)
    is_steady = abs(miss.miss_s - dispute.first.miss_s) < tuning.FITS_SIGMAS * sigma_s
    is_steady &= not _may_have_drifted(dispute, lead, interval_s)
    least_s, most_s = dispute.since_steps_s
    step_s = miss.miss_s - dispute.lead.phase_s
    if abs(step_s) > tuning.GATE_SIGMAS * noise_s and is_open(dispute):
        least_s, most_s = min(0.0, least_s + step_s), max(0.0, most_s + step_s)
    if abs(step_s) > abs(dispute.step_s) / 2:
        dispute = dispute._replace(step_s=0.0)
    # After a second step, only the clocks' drift can bring the miss back to what it was at first.
    is_steady &= bool(dispute.step_s)
    return dispute._replace(
        base=base, next_base=next_base, lead=lead, is_steady=is_steady, since_steps_s=(least_s, most_s)
    )


def _has_jumped(dispute: Dispute, miss: Miss, interval_s: float) -> bool:
    """Off the line that it was on, so a rate measured across that would be none that the receiver has."""
    expected, has_rate = dispute.lead.at(miss.epoch, interval_s), dispute.lead.epoch > dispute.base.epoch
    sigma_s = math.hypot(expected.sigma_s, dispute.lead.sigma_s)
    return has_rate and abs(miss.miss_s - expected.phase_s) > tuning.GATE_SIGMAS * sigma_s


def _may_have_drifted(dispute: Dispute, lead: Lead, interval_s: float) -> bool:
    """At the rate seen since, the first miss could have built up after the receiver was last believed."""
    first = dispute.first
    rate = math.copysign(1.0, first.miss_s) * lead.frequency + tuning.FITS_SIGMAS * lead.frequency_sigma
    return rate * (first.epoch - dispute.believed_epoch) * interval_s > abs(first.miss_s)


def before_steps(dispute: Dispute, lead: Lead) -> list[Lead]:
    """A receiver that steps while in dispute may have been right until then. `lead` is its present one."""
    return [lead._replace(phase_s=lead.phase_s - by_s) for by_s in set(dispute.since_steps_s) if by_s]


def after_a_step(dispute: Dispute, lead: Lead) -> list[Lead]:
    """What a receiver says after a step may be a second fault, of either side. `lead` is its present one."""
    if not dispute.step_s or dispute.outvoted_epochs:
        return []
    clocks_drifted = lead._replace(phase_s=lead.phase_s - dispute.step_s)
    receiver_drifted = Lead(lead.epoch, dispute.step_s, sigma_s=lead.sigma_s)
    return [clocks_drifted, receiver_drifted] if is_open(dispute) else [clocks_drifted]


def drift_before_steps(dispute: Dispute, interval_s: float) -> Dispute | None:
    """What is left if the steps were not the receiver's."""
    if dispute.is_sudden or not any(dispute.since_steps_s):
        return None
    lead, first = dispute.lead, dispute.first
    phase_s = lead.phase_s - max(dispute.since_steps_s, key=abs)
    span_s = max(1, lead.epoch - first.epoch) * interval_s
    # Four misses make that rate: those at its ends, and those on either side of the step.
    lead = Lead(
        lead.epoch, phase_s, (phase_s - first.miss_s) / span_s, lead.sigma_s, 2 * lead.sigma_s / span_s
    )
    return dispute._replace(lead=lead, since_steps_s=(0.0, 0.0))


def last_word(undone: Mapping[int, Innovation], noise_s: float, interval_s: float) -> Lead | None:
    """Where a receiver was leading when it fell silent, if that was clearly away from the clocks."""
    misses = [Miss(epoch, innovation.miss_s) for epoch, innovation in undone.items()]
    if len(misses) < tuning.DISPUTE_READINGS:
        return None
    end = middle(misses[-tuning.DISPUTE_READINGS :])
    if abs(end.miss_s) < tuning.FITS_SIGMAS * math.sqrt(undone[end.epoch].variance):
        return None
    # A drift may have begun at any time, so the latest span that shows one is the truest.
    leads = [_fitted(misses[-count:], noise_s, interval_s) for count in tuning.LAST_WORD_READINGS]
    return next((lead for lead in leads if lead.is_moving), leads[-1])


def _fitted(misses: Sequence[Miss], noise_s: float, interval_s: float) -> Lead:
    last_epoch = misses[-1].epoch
    times_s = [(miss.epoch - last_epoch) * interval_s for miss in misses]
    rate, phase_s = linear_regression(times_s, [miss.miss_s for miss in misses])
    return Lead(last_epoch, phase_s, rate, noise_s, noise_s / math.sqrt(len(misses) * pvariance(times_s)))


def shifted(dispute: Dispute, by_s: float) -> Dispute:
    first, base, next_base = (
        Miss(miss.epoch, miss.miss_s + by_s) for miss in (dispute.first, dispute.base, dispute.next_base)
    )
    lead = dispute.lead._replace(phase_s=dispute.lead.phase_s + by_s)
    return dispute._replace(first=first, base=base, next_base=next_base, lead=lead)


def tried(dispute: Dispute, witnesses: int, is_outvoted: bool) -> Dispute:
    """One epoch's evidence: the clocks that have carried the time since before it, and the other receivers.

    A verdict that has held for long enough stands when those who gave it have gone.
    """
    cleared, outvoted = dispute.cleared_epochs, dispute.outvoted_epochs
    if cleared < tuning.VERDICT_EPOCHS:
        cleared = cleared + 1 if dispute.is_sudden and witnesses > 1 else 0
    if outvoted < tuning.PROVEN_EPOCHS:
        outvoted = outvoted + 1 if is_outvoted else 0
    if cleared == dispute.cleared_epochs and outvoted == dispute.outvoted_epochs:
        return dispute
    return dispute._replace(cleared_epochs=cleared, outvoted_epochs=outvoted)


def clocks_can_tell(dispute: Dispute) -> bool:
    """They had been proven, and the miss came too fast for them to have followed another receiver away."""
    rate = abs(dispute.lead.frequency) - tuning.FITS_SIGMAS * dispute.lead.frequency_sigma
    return dispute.has_past and (dispute.is_sudden or rate > tuning.CLEAR_RATE)


def is_cleared(dispute: Dispute) -> bool:
    """Clocks whose links stay quiet do not step together. A room can make them drift together, though."""
    return dispute.is_steady and dispute.cleared_epochs > 0


def is_open(dispute: Dispute) -> bool:
    """Against a time that was never proven, even a receiver that stepped may have stepped to the truth."""
    return not (dispute.outvoted_epochs or (dispute.has_past and is_cleared(dispute)))
