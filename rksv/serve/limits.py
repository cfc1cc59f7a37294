"""What the service refuses to exceed. The manual and the OpenAPI file state the same figures."""

BODY_BYTES = 2**20
BODY_DEPTH = 8
BODY_SECONDS = 30.0
DEFAULT_PAGE = 100
LONGEST_PAGE = 1000
#: A page of receipts ends early once it is this long.
PAGE_BYTES = 4 * 2**20
#: Requests that may wait for one register, to sign or else to read.
WAITING = 64
WAIT_SECONDS = 30.0
#: Of one register at a time.
EXPORTS = 2
#: How long an export waits for a client that has stopped reading.
SEND_SECONDS = 60.0
#: How long running requests get once the service is told to stop.
STOP_SECONDS = 15
