"""Who talks to whom."""

from dfal.graph.building import build_graph
from dfal.graph.structure import Graph

__all__ = ["Graph", "build_graph"]
