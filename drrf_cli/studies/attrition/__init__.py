"""An outcome that is missing in some rows."""
