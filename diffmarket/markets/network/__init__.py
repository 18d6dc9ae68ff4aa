"""What the markets on a grid share.

- `tables`, `scenarios` and `market`: study keys, their addresses and their domain;
- `clearing`: auctions on the grid, side by side, with their derivatives;
- `settlement`: prices, outputs and flows, and which of them are not unique;
- `diagnosis`: why an auction has no answer.
"""
