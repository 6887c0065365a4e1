"""Protocol definitions and their generated code."""
