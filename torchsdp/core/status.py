"""Results that release 0.1 pickled look for their status here."""

from ..runtime.status import Status as Status
