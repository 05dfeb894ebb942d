"""Learners: each is a state and a step."""
