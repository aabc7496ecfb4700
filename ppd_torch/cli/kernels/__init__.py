"""The blur that the flags describe, and kernels as files."""
