"""The napari plugin. It restores nothing itself, and calls only the names in `tilerestore`."""
