"""Internal: the coordinator and the environment. Use them through the command line."""
