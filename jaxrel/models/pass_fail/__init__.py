"""Priors and counts for a component that passes or fails."""
