"""From a decision diagram to the survival signature."""
