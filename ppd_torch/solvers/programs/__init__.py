"""Linear and quadratic programs. Clarabel solves them, unless they are large and dense."""
