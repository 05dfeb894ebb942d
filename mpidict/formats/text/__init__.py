"""Decoding users' text files, and what is read from plain lines of text."""
