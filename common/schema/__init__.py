"""Plain rows: what their fields are, and the features that they become."""
