"""The bytes of tables and frames, local or remote, within size limits."""
