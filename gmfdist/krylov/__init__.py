"""The Krylov recurrences and their projected problems. They do not depend on any one backend."""
