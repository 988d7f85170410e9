"""What kind of study a whole file holds, and the command that fits it."""
