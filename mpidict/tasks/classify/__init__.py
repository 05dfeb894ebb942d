"""Supervised learning on data that is split over agents: D4L, and regularized diffusion."""
