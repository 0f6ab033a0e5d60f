"""Estimators that choose their constants from each log."""
