"""Searches along a line and over a box."""
