"""The run directory, exports, figures and the report."""
