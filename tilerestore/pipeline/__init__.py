"""Batches of images, with corrections and the user's own steps fused into each tile's task."""

from tilerestore.pipeline.batch import Pipeline
from tilerestore.pipeline.custom import Step

__all__ = ["Pipeline", "Step"]
