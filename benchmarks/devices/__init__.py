"""Steps on many blocks at once, as wide devices take them."""
