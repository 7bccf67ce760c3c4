"""What the linear methods share: designing a finite kernel, and applying it."""
