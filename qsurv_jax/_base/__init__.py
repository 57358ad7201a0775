"""What every other package builds on: errors, limits, the outcome, and safe writes."""

import time

IMPORTED_AT = time.time()
