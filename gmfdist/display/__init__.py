"""What a person at a terminal or a notebook sees: progress, a result's repr, its pictures and its frames."""
