"""One module for each section of the fitted constants. Each has a function `fit(photos)`."""
