"""Instrument drivers: bytes in, SI values out, no control logic."""
