"""What the report says, as plain data that the page, the tables and the figures share."""
