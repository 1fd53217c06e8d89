"""Proves a site's wiring by stepping each clock's frequency. docs/hardware.md describes the method."""
