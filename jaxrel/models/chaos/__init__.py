"""Continuous outputs as Hermite expansions."""
