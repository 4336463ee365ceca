"""`python -m labrig`"""

import os
import sys

# A lab's own `drivers` or `protocols` folder must not hide ours.
_HOME = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
if sys.path and sys.path[0] == os.getcwd() != _HOME:
    del sys.path[0]

from labrig.cli import main  # noqa: E402

sys.exit(main())
