"""Which errors are not ours, and how to say so in one message."""

import errno
import signal

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from ddc_lightning.errors import ConvergenceError, InputError

FAILED, NOT_CONVERGED = 1, 3
INTERRUPTED, TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM


def explain(error: Exception) -> str | None:
    """Return the message for a user's mistake or a fault of the machine. A bug has none."""
    if isinstance(error, InputError | ConvergenceError | HydraException):
        return str(error)
    if isinstance(error, OmegaConfBaseException):
        return f"The setting {error.full_key} cannot be used: {str(error).splitlines()[0]}"
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return "There is not enough memory. Use fewer starts, moments or states."
    if isinstance(error, OSError):
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return (
                f"The output cannot be written: {error.strerror}. Earlier results are whole. "
                "Free some space, then go on with resume=FOLDER."
            )
        remedy = "Check the path, or set hydra.run.dir to a folder that you can write to."
        return f"{error.filename or 'A file'} cannot be used: {error.strerror or error}. {remedy}"
    return None
