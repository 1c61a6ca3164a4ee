"""From a maximum to an identified estimate and its covariance."""
