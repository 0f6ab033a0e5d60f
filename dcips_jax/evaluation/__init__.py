"""A checked log to a report: estimates, lifts, decisions and diagnostics."""
