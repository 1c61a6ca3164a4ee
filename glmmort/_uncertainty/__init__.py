"""Standard errors and intervals, from a covariance or from draws."""
