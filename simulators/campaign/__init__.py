"""Draws sites and faults at random, and judges the services against simulated truth."""
