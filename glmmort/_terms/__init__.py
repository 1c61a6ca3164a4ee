"""Model terms as arrays. Nothing here knows pandas or patsy."""
