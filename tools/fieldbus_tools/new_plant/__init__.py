"""Starting a plant file: from a template, or from a device list."""
