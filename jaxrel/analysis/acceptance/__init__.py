"""Verdicts against a limit, and the tests that lead to them."""
