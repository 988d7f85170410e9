"""A time to an event, which censoring may hide and other events may forestall."""
