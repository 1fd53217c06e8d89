"""Who votes, and each clock's offset from the mean."""
