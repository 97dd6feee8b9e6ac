"""What is known of the singular values, and the ways to learn more. None of them decides when it runs."""
