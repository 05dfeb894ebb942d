"""The one rule for what a command may replace, and the one way in which its outputs get their names."""
