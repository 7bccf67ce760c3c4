"""Image formats, as sources and sinks. `registry` picks one."""
