"""Gradient search for clipping constants, through soft clipping."""
