"""Graphs, agents on ranks and all that is MPI."""
