"""Why the service refuses a request about a job or an upload."""


class NotFoundError(LookupError):
    """There is no job or upload with that id."""


class ConflictError(RuntimeError):
    """The job or upload is not in a state that allows this."""


class QueueFullError(RuntimeError):
    """The queue is at its limit."""


class StoppingError(RuntimeError):
    """The service is shutting down."""


class StorageError(RuntimeError):
    """The state folder cannot be used: full, locked, damaged or from a later release."""
