"""A user's log: reading and validating it, and the evaluation report."""
