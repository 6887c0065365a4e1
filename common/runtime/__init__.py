"""The process itself: signals, and users' Python files."""
