"""Several outputs, and curves."""
