"""The problem spec."""

from dfal.spec.loading import load_spec, parse_spec
from dfal.spec.problem import Spec

__all__ = ["Spec", "load_spec", "parse_spec"]
