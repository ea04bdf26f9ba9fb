"""Measurements behind docs/performance.md and docs/table1.md."""
