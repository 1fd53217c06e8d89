"""Byte-level stand-ins for the instruments. They share no code with the drivers."""
