"""Package banditfleet.v1. `make proto` regenerates the code here."""
