"""Evidence other than the counts of one type: assemblies, blocks and measurements."""
