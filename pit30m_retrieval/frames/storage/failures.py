"""The failures of a download that callers tell apart."""

from pit30m_retrieval.errors import UserError


class PassingError(Exception):
    """A failure that the next try may not have."""


class DeniedError(UserError):
    """HTTP 403, which S3 also answers for a missing file of a bucket that may not be listed."""
