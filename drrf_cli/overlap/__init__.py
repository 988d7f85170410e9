"""Where the arms cannot be compared. Unlike a check, what is found here changes estimates."""
