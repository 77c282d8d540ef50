"""Checks of input, the pytree base, results and progress."""
