"""The pixels of a photograph that did not come through its blur."""
