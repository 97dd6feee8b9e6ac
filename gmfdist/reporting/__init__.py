"""A Result in words, as JSON and as a picture."""
