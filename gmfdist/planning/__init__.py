"""What to do next. ``loop`` is the place to start reading."""
