"""GPyTorch's settings belong to the whole process, and it switches one each time it evaluates a kernel.

Two threads that overlap there restore it in the wrong order, and leave it switched. So they take turns.
"""

import threading

GPYTORCH_TURN = threading.RLock()
