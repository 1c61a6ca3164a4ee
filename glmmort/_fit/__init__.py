"""Estimators, their identification and covariance, and the fitted model that they produce."""
