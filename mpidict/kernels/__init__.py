"""What the compiled kernels of all tasks are built with: a disk cache, SIMD vectors, and products of rows."""
