"""Ties an instrument's timescale to ours by its quickest recent delivery, however late the others are."""

from collections import deque

_DELIVERIES_KEPT = 64


class LeastLag:
    """Owns the recent lags: when each message arrived, less when the instrument says that it sent it."""

    def __init__(self) -> None:
        self._lags_s: deque[float] = deque(maxlen=_DELIVERIES_KEPT)

    def add(self, sent_s: float, arrival_s: float) -> None:
        self._lags_s.append(arrival_s - sent_s)

    @property
    def lag_s(self) -> float:
        """Our time less the instrument's. Needs a delivery."""
        return min(self._lags_s)
