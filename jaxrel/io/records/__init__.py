"""Test and field records, as engineers keep them."""
