"""One module per steerable clock."""
