"""Fused passes for the CPU, compiled by Numba."""
