"""Where tasks run, and in how much memory. Nothing here knows what a task does."""
