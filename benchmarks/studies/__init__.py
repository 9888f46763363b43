"""Long simulation studies. Each prints the Markdown tables of one validation page."""
