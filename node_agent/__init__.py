"""One clock's agent: a core without I/O, and the service around it."""
