"""Sparse coding over a network: the dual solvers and the local solver they share."""
