"""The methods. Each is a rule that gives the coefficients of the step."""
