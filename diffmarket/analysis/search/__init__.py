"""What `optimize` and `calibrate` share: a search over bounded parameters of any market."""
