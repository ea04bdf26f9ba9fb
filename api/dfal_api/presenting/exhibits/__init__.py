"""The tables and figures of a study, one file for each kind of job or addition to a fit."""
