"""Simulating the units of a `Hierarchy`."""
