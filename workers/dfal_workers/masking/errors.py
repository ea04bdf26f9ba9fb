"""The one error of this folder."""


class GroupError(Exception):
    """A reason for the policy's rule `group` to refuse the job."""
