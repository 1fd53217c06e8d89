"""The truth: scenarios, noise, and the phases that clocks and receivers would have unsteered."""
