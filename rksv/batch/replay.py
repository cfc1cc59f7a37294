"""Running a test scenario exactly as written: it brings its own zero receipts, numbers and outages."""

from __future__ import annotations

import json
import os

from rksv._internal import files
from rksv.batch.scenario import Scenario
from rksv.chain import rules
from rksv.dep import writer
from rksv.receipt import codes, counter
from rksv.receipt.amounts import NO_AMOUNTS
from rksv.receipt.sale import SALE_KINDS
from rksv.signers.software import SoftwareSigner
from rksv.signers.units import Unit, Units


def _unit(key_id: str | None) -> Unit:
    signer = SoftwareSigner(key_id=key_id)
    return Unit(signer.identity(), lambda: signer, owned=False)


def replay(scenario: Scenario, folder: files.Path, closed: bool, counter_bytes: int) -> int:
    setup = rules.Setup.new(scenario.register, scenario.aes_key, counter_bytes)
    units = [_unit(f"{scenario.company}-K{index}" if closed else None) for index in range(scenario.units)]
    receipts: list[tuple[str, str]] = []
    total = 0
    for order, time, index, outage in scenario.instructions:
        if order.kind not in SALE_KINDS:
            order = order._replace(cents=NO_AMOUNTS)
        if order.kind != "training":
            total = counter.check_total(total + sum(order.cents), counter_bytes)
        body = rules.body_of(setup, order, order.number or "", time, total)
        link, signing = codes.link(receipts[-1][1] if receipts else setup.register), Units(units[index])
        receipts.append(signing.unsigned(body, link) if outage else signing.signed(body, link, True))
    identities = {unit.identity.serial: unit.identity for unit in units}
    qr_texts = [codes.qr_text(jws) for _, jws in receipts]
    files.make_directory(folder)
    with files.write_atomically(os.path.join(folder, "dep-export.json")) as file:
        writer.write_export(file, receipts, identities)
    with files.write_atomically(os.path.join(folder, "cryptographicMaterialContainer.json"), private=True) as file:
        file.write(writer.key_container(setup.aes_key, identities.values()))
    for name, texts in (("qr", qr_texts), ("ocr", list(map(codes.ocr_text, qr_texts)))):
        with files.write_atomically(os.path.join(folder, f"{name}-code-rep.json")) as file:
            file.write(json.dumps(texts, indent=2).encode() + b"\n")
    return len(receipts)
