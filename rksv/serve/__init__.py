"""The HTTP service. Only ``tokens`` works without the ``serve`` extra."""
