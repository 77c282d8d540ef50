"""Reading files. Nothing here runs an analysis."""
