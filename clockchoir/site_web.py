"""The `[web]` table of a site file."""

from clockchoir.schema import Table


class Web(Table):
    """The supervisor's page and metrics."""
