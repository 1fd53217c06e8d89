"""The supervisor: a core without I/O, and the service around it."""
