"""What other policies would have earned, from a log of decisions."""
