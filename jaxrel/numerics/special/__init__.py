"""Special functions and the distributions built on them."""
