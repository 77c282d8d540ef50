"""From blocks, gates and networks to a decision diagram."""
