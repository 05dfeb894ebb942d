"""Matrices of samples with their names and labels, from text, spreadsheets and binary files."""
