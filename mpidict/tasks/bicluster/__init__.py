"""Bi-clustering: groups of samples, and the few features that set each group apart."""
