"""What the loop can do. Each takes the workspace and the need it serves, and may return a new need."""
