"""From a constructor's arguments to a `Design`, and from new data to its rows."""
