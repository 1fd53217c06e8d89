"""Proves a site's wiring by stepping each clock's frequency. docs/commissioning.md describes the method."""
