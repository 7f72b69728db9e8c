"""The web display: a small server, and the pages in static/ that draw on canvases."""
