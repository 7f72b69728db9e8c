"""The moves of the search. Each only proposes a fit, which stands if it lowers the objective."""
