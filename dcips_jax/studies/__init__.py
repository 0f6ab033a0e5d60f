"""A study's description, and what can be asked of it: sweep, compare, search, tune and population moments."""
