"""The matplotlib figures of the report and of the other commands."""
