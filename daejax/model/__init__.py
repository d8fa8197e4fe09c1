"""Parameters, systems, noise and initial states, and the standard form that they reduce to."""
