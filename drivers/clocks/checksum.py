"""The checksum of Microchip's clocks."""

from functools import reduce
from operator import xor


def xor_checksum(text: str) -> str:
    return f"{reduce(xor, map(ord, text), 0):02X}"
