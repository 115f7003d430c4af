"""Memory for results, mapped while the kernels run.

The system maps a new array's pages as they are first written, which takes as long as the copy that
fills them. Done afterwards, that would be time in which a device is idle.
"""

import mmap
import threading
from collections.abc import Callable, Collection

import numpy as np

#: Fewer bytes are mapped before a thread has started.
_WORTH_A_THREAD = 2**23


def map_pages(arrays: Collection[np.ndarray]) -> Callable[[], None]:
    """Begin to map contiguous arrays that hold nothing yet. Call the result before using them."""

    def touch() -> None:
        for array in arrays:
            array.ravel("K").view(np.uint8)[:: mmap.PAGESIZE] = 0

    if sum(array.nbytes for array in arrays) < _WORTH_A_THREAD:
        return lambda: None
    (thread := threading.Thread(target=touch, name="jaxpop", daemon=True)).start()
    return thread.join
