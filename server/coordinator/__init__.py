"""The coordinator: it sums what agents upload, keeps it, and counts the bytes."""
