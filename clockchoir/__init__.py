"""The library that every part of clockchoir shares."""
