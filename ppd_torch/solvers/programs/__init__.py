"""Linear and quadratic programs, and the interior point method that solves them."""
