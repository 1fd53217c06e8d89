"""Weeks in which nothing is broken and nobody lies, with no operator."""
