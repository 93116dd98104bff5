"""The methods, which search for the prices, and the recovery of an allocation from them."""
