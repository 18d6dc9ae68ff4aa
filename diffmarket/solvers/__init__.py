"""Numerical methods. Nothing here knows any economics."""
