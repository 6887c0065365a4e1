"""Internal: what agents and servers share."""
