"""What becomes of a denoised frame: it is rounded, scored, previewed and checked."""
