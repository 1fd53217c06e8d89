"""What a GNSS receiver says about its own pulse."""
