"""Orthogonal matching pursuit, for codes with a fixed number of atoms."""
