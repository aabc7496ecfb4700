"""Fused passes for CUDA devices, compiled by Triton."""
