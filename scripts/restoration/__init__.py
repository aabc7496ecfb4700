"""The parts of benchmark_quality.py."""
