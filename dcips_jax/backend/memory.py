"""Give freed memory back to the operating system."""

import ctypes
import sys


def return_freed_memory() -> None:
    """Ask glibc to release what has been freed. With any other C library, this does nothing.

    glibc keeps what XLA's compiler threads free, which adds up to a gigabyte over a study of many shapes.
    """
    if sys.platform != "linux":
        return

    c_library = ctypes.CDLL(None)
    if hasattr(c_library, "malloc_trim"):
        c_library.malloc_trim(0)
