"""Kalman filters, their Riccati solvers, and the watch on their innovations."""
