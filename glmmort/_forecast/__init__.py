"""Forecasts and simulations: extend the time indices, then predict."""
