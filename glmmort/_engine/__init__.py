"""Terms, likelihoods and their maximisation, on arrays. Nothing here imports pandas or patsy."""
