"""PyPSA networks as plain tables. PyPSA itself is imported only when one is read."""
