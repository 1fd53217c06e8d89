"""GNSS receivers as their status ports show them, and what they do to their own pulse."""
