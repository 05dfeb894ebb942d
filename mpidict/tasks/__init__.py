"""Recipes built from the learners, and the one loop that runs them."""
