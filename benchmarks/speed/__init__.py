"""Time and memory, which mean something only on an idle machine."""
