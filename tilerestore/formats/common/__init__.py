"""The metadata and the checks that all formats share."""
