"""The service's daily run of ``maintain``."""

from __future__ import annotations

import logging
import os
from contextlib import nullcontext

from rksv._internal.text import printable
from rksv.finanzonline import FinanzOnline
from rksv.finanzonline.client import Device
from rksv.maintenance.running import maintain
from rksv.serve.registers import Registers

log = logging.getLogger("rksv")


def maintain_all(registers: Registers, folder: str, client: FinanzOnline | None, device: Device | None) -> bool:
    """Logs what failed or is left for a person. False if there is no new backup."""
    # Made anew, the folder of a medium that is no longer mounted would put the backup on the store's own disk.
    target = folder if os.path.isdir(folder) else None
    if target is None:
        log.error("maintenance: the folder %s is gone, so there is no export and no backup", printable(folder))
    with client or nullcontext():  # logs out until the next run
        result = maintain(registers.location, folder=target, client=client, device=device, opener=registers.using)
    for each in result.registers:
        left = [f"{due.message}, by {due.by}" for due in each.due] + [warning.message for warning in each.warnings]
        for matter in (*each.errors, *left):
            log.warning("maintenance of %s: %s", each.register, matter)
    for error in result.errors:
        log.error("maintenance: %s", error)
    return target is not None and not result.errors
