"""Chooses which links to analyse together, over which stretch of time, at which Fourier frequencies.

A gap spoils only periods near its own length or shorter. So each tier of frequencies has its own tiling
of the record, cut at the gaps that are too long for it. Without gaps all tiers share one tile.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from clockchoir.characterize.cleaning import LEAST_READINGS, Span
from clockchoir.site.graph import components

# The longest gap that is bridged, in epochs, and the range of frequencies, in radians per epoch.
TIERS = (
    (16, math.pi / 64, math.pi),
    (32, math.pi / 512, math.pi / 64),
    (256, math.pi / 4096, math.pi / 512),
    (2048, math.pi / 32768, math.pi / 4096),
    (16384, 0.0, math.pi / 32768),
)
MOST_TILES = 32
"""In each tier; the longest are kept."""


@dataclass
class Tile:
    spans: tuple[Span, ...]
    """First those that join the devices without a loop, then those that close loops."""
    tree_size: int
    start: int
    stop: int
    tiers: list[int] = field(default_factory=list)


def tile(spans: list[Span], notes: list[str]) -> list[Tile]:
    tiles: dict[tuple[object, ...], Tile] = {}
    for tier in range(len(TIERS)):
        found = sorted(_tier(spans, tier), key=lambda each: each.start - each.stop)
        lengths = [each.stop - each.start for each in found]
        if not tier and sum(lengths[:MOST_TILES]) < sum(lengths) / 2:
            notes.append(
                f"gaps and steps cut the record into {len(found):,} pieces, of which the longest "
                f"{MOST_TILES} are used; the intervals allow for that"
            )
        for each in found[:MOST_TILES]:
            tiles.setdefault((each.spans, each.start, each.stop), each).tiers.append(tier)
    return list(tiles.values())


def _tier(spans: list[Span], tier: int) -> list[Tile]:
    longest_gap, _, highest = TIERS[tier]
    # A piece too short to show these frequencies must not cut the other links' records.
    shortest = max(LEAST_READINGS, 3 * math.pi / highest)
    pieces = []
    for span in spans:
        ends = np.flatnonzero(np.diff(span.epochs) > longest_gap)
        starts, stops = span.epochs[np.append(0, ends + 1)], span.epochs[np.append(ends, -1)] + 1
        pieces += [(int(a), int(b), span) for a, b in zip(starts, stops, strict=True) if b - a >= shortest]
    pieces.sort(key=lambda piece: piece[0] - piece[1])
    bounds = np.array([piece[:2] for piece in pieces]).reshape(-1, 2)

    tiles: list[Tile] = []
    for start, stop in itertools.pairwise(np.unique(bounds).tolist()):
        live = np.flatnonzero((bounds[:, 0] <= start) & (bounds[:, 1] >= stop))
        tree, loops = _without_loops([pieces[index][2] for index in live])
        # Loops show only the counters' noise, and over long periods a counter's delay drifts.
        chosen = (*tree, *loops) if tier == 0 else tuple(tree)
        if tiles and tiles[-1].stop == start and set(tiles[-1].spans) == set(chosen):
            tiles[-1].stop = stop
        elif chosen:
            tiles.append(Tile(chosen, len(tree), start, stop))
    return [each for each in tiles if each.stop - each.start >= shortest]


def _without_loops(spans: list[Span]) -> tuple[list[Span], list[Span]]:
    """As many as make no loop, preferring the first; and the rest."""
    names = {name for span in spans for name in (span.link.at, span.link.to)}
    tree: list[Span] = []
    loops: list[Span] = []
    for span in spans:
        edges = [(each.link.at, each.link.to) for each in (*tree, span)]
        (tree if len(components(names, edges)) + len(edges) == len(names) else loops).append(span)
    return tree, loops
