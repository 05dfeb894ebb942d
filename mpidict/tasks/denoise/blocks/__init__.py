"""How an array falls into frames, tiles and patches, and which ranks work on each."""
