"""The loop, the choice of its updaters, its start, and the estimates that it ends in."""
