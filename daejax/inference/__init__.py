"""A model meets data: the likelihood, and estimates of the variables."""
