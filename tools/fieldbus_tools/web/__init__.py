"""A panel for a plant in the browser. ``server.serve_panel`` is the public call."""
