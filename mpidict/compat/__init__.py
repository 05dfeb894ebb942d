"""What earlier releases stored that the migration of values cannot reach: their classes, and their frames."""
