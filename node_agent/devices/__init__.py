"""The tasks that keep ports open and date readings."""
