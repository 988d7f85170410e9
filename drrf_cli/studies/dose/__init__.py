"""A dose: its slope, a shift in it, or the whole dose-response curve."""
