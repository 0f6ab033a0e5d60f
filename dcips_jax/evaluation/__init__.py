"""A log's arrays to estimates, lifts and diagnostics."""
