"""The environment of an experiment: worlds, the clock and the referee."""
