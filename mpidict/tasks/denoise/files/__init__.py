"""The files of a denoise run: which they are, how they are opened, and how the outputs are written."""
