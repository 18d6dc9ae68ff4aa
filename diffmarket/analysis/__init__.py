"""Sweeps, derivatives, design and calibration for every market, and measured spreads."""
