"""The passes that remove white noise of unit variance from a tile, and the atoms that they use."""
