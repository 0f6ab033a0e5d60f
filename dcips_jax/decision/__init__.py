"""The lift, overlap, and the one verdict that `evaluate` and `compare` share."""
