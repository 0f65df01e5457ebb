"""Recorded motion on a body. A new source of motion subclasses `MotionData`."""

from lightning_fit.datasets.motion.base import MotionBatch, MotionConfig, MotionData

__all__ = ["MotionBatch", "MotionConfig", "MotionData"]
