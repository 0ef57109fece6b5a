"""Find, back up, exercise and sign off a rack. Each command's work is a package of its own."""
