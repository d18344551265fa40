"""q(b), and the marginal likelihood that comes with it."""
