"""The way of each file through a run: listed, read, solved in a batch, written and recorded."""
