"""What an operator sees: the overview, the page and the metrics."""
