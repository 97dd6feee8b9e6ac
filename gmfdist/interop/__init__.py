"""The user's objects from other libraries, turned into ours and back."""
