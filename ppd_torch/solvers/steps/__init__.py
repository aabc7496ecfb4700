"""The step that every method takes, and the ways of solving it."""
