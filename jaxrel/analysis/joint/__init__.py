"""A system and its evidence as one graph, and joint draws from its posterior."""
