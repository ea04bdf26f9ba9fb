"""Rows that are still to be moved into the tables of operations and of masked fields."""

from dfal_workers.data.survey import Survey
from dfal_workers.masking import fields

fields._LISTED[Survey]["strata"] = fields.shown
