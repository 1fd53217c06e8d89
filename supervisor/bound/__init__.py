"""Each clock's error against true time, and its bound: the cheapest explanations of the readings."""
