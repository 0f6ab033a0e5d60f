"""Estimators: arrays in, numbers out. `catalog` declares every one.

Public functions take one log as 1-D arrays. Inside the package a log has positions, a round's term is the
sum over them, and a bandit has one. In the formulas, w is a weight, r a reward, and n the number of rounds.
"""
