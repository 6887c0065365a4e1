"""Internal: checks what callers pass to an agent, and turns it into features."""
