"""What our reports share: a self-contained HTML page, SVG plots, and text that stays text in a CSV file."""
