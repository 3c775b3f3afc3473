"""Settings of a whole process that speed up our work. A user's own Python session is left alone."""

import atexit
import ctypes
import gc
import platform

#: From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    # Python would search the libraries' objects again and again, and once more as it exits.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":
        # It would give each temporary matrix back to the system, and fault its pages in again.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
