"""Estimators: arrays in, numbers out.

Public functions take one log as 1-D arrays. Inside the package a log has positions, a round's term is the
sum over them, and a bandit has one. `fitting` explains how one definition serves logs of any size.
"""
