"""Learns a site's noise figures from its recordings. docs/measuring.md describes the method."""

from clockchoir.characterize.figures import Characterization, Figure, characterize
from clockchoir.characterize.free_running import FreeLink, read_free_links

__all__ = ["Characterization", "Figure", "FreeLink", "characterize", "read_free_links"]
