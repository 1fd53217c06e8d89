"""The supervisor's read-only page and metrics."""
