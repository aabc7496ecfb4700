"""The noise, the compression and the tone curve of a photograph."""
