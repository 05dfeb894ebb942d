"""The work on one frame: surveying it, modelling its noise, learning its atoms, and sweeping its tiles."""
