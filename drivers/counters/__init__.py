"""One module per time-interval counter."""
