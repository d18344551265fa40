"""Best-subset search on a quadratic approximation, which proposes the sets that are then fitted."""
