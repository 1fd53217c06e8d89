"""Proves a site's wiring by stepping each clock's frequency. docs/measuring.md describes the method."""
