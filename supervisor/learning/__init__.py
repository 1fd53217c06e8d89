"""What is learnt while running: the noise of clocks and receivers, and each clock's response to its room."""
