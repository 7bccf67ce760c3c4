"""From settings and an image to a `Restoration`, for jobs and previews alike."""
