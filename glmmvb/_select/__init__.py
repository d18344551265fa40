"""Variable selection: the tests, their level and the stepwise search, for terms and slopes."""
