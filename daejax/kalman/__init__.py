"""Discretisation, filters and the smoother for a state-space system. Arrays only."""
