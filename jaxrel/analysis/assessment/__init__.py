"""Intervals on system reliability from mixed evidence."""
