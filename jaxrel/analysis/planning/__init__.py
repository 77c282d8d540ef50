"""What tests may show, and which to buy."""
