"""What the markets on a grid share.

- `tables`, `columns` and `names`: reading a grid, and the labels of its rows;
- `market` and `scenarios`: study keys, their addresses and their domain;
- `auction`: the program that clears the grid;
- `clearing` and `recourse`: auctions side by side, with outages, relief and derivatives;
- `settlement`: prices, outputs and flows, and which of them are not unique;
- `diagnosis`: why an auction has no answer.
"""
