"""Image denoising and inpainting with a dictionary split over agents."""
