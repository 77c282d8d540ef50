"""Models of how long a component lasts."""
