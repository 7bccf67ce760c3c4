"""The Richardson-Lucy iteration."""
