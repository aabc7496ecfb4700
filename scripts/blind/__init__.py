"""Simulated blurred photographs, on which the estimator of the blur is trained and fitted."""
