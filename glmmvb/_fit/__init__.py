"""From a design and options to estimates: choose the updaters, select, run the loop."""
