"""The reliability of a running system over time."""
