"""Figures, animations and self-contained HTML pages, drawn from finished results."""
