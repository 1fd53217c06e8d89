"""Who votes, each clock's offset from the mean, and who carries the time."""
