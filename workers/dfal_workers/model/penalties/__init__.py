"""The built-in penalties. To add one, write its file and name that here."""

from dfal_workers.model.definitions import defined_in
from dfal_workers.model.penalties.base import PenaltyDefinition

_FILES = ["l1", "ridge", "group", "linf", "nuclear"]

PENALTIES = defined_in(__name__, PenaltyDefinition, _FILES)
