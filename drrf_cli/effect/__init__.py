"""How the effect varies with the targets: a pilot, an honest forest, and intervals."""
