"""The hot path: filter, detect, resolve and classify as samples arrive."""
