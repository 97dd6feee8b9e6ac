"""From the user's matrix, functions and vectors to a Result."""
