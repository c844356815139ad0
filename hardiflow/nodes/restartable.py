"""A node whose cache survives being killed."""

from nipype.pipeline.engine import Node


class RestartableNode(Node):
    """A Nipype node."""
