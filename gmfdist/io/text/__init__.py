"""What the text formats share: decoding, splitting over ranks, and strict parsing of numbers."""
