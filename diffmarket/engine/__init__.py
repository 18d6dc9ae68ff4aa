"""What every market shares: the interface it implements, and `solve` with its result."""
