"""Images, volumes and series in files: one kind of source to read them, and one kind of sink to write them.

`files.py` chooses the format, and each format has a file of its own.
"""
