"""The chance of a wrong verdict after a plan of tests."""
