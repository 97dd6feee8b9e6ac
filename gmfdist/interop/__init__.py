"""Converting the user's objects from other libraries into gmfdist's, and back."""
