"""An import path of 0.1.0."""

from rksv.chain.state import ChainState, step

__all__ = ["ChainState", "step"]
