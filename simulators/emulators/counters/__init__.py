"""A module for each counter."""
