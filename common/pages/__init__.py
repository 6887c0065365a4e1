"""Self-contained HTML pages: their look, and how values are shown in them."""
