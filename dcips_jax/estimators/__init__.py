"""Estimators: arrays in, numbers out.

Public functions take one log as 1-D arrays. Inside the package a log is (rounds, positions), a round's
term is the sum over its positions, and a bandit has one position.
"""
