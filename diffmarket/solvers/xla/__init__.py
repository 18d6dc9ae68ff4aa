"""What is asked of XLA, and why. Nothing here changes a result."""
