"""One clock's controller, without I/O. Start at `core.py`."""
