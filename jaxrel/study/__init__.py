"""Study files, their questions, and their output and report."""
