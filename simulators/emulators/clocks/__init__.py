"""A module for each clock."""
