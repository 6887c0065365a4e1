"""What a model is: its settings and its totals."""
