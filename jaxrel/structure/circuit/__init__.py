"""From a decision diagram to probabilities."""
