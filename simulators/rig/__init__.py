"""The controller as real processes, against emulated devices."""
