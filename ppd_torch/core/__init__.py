"""Helpers that every other package may import: checks, arithmetic on batches and caches."""
