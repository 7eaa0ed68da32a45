"""What the tests, scripts/soak and scripts/bench run against."""
