"""With this folder on PYTHONPATH, a service's `time.time` is off by the seconds in HOST_STEPS/NAME.step."""

import os
import sys
import time
from pathlib import Path

_name = sys.orig_argv[-1] if "agent" in sys.orig_argv else "supervisor"
_true_s, _step = time.time, Path(os.environ["HOST_STEPS"], f"{_name}.step")
time.time = lambda: _true_s() + float(_step.read_text())
