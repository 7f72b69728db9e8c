"""`emgd study` and `emgd.study`: from a table of trials to one table of units, and a report."""
