"""What a service runs in: the tick, the timebase, storage and systemd."""
