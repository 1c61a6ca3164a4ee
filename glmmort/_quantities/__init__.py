"""What is read off a fit: predictions, effects, ratios, standardised rates and margins."""
