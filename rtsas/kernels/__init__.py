"""What numba kernels are written with: lanes, vectors, scalars and small fits."""
