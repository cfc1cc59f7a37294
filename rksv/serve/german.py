"""The words of the owner's page for the library's codes."""

from __future__ import annotations

WEEKDAYS = ("Mo", "Di", "Mi", "Do", "Fr", "Sa", "So")
ROLES = {"signer": "Signatureinheit", "standby": "Ersatzeinheit"}
KINDS = {
    "sale": "Verkauf",
    "storno": "Storno",
    "training": "Training",
    "start": "Startbeleg",
    "monthly": "Monatsbeleg",
    "annual": "Jahresbeleg",
    "collective": "Sammelbeleg",
    "control": "Nullbeleg",
    "closing": "Schlussbeleg",
}
DUTIES = {
    "register-unit": "Signatureinheit {} bei FinanzOnline anmelden",
    "register-till": "Kasse bei FinanzOnline anmelden",
    "check-start": "Startbeleg von FinanzOnline prüfen lassen",
    "check-annual": "Jahresbeleg {} von FinanzOnline prüfen lassen",
    "decommission": "Außerbetriebnahme der Kasse an FinanzOnline melden",
    "outage-start": "Ausfall der Signatureinheit an FinanzOnline melden",
    "outage-end": "Ende des Ausfalls an FinanzOnline melden",
    "till-outage-start": "Ausfall der Kasse an FinanzOnline melden",
    "till-outage-end": "Wiederinbetriebnahme der Kasse an FinanzOnline melden",
    "decommission-unit": "Außerbetriebnahme der Signatureinheit {} an FinanzOnline melden",
    "card-replacement": "Signaturkarte {} tauschen",
    "collective-receipt": "Sammelbeleg erstellen, sobald die Signatureinheit wieder arbeitet",
    "monthly-receipt": "Monatsbeleg für {} erstellen",
    "annual-receipt": "Jahresbeleg für {} erstellen",
    "export": "Datenerfassungsprotokoll für {} exportieren und extern sichern",
}
WARNINGS = {
    "future-receipt": "Der Beleg {} trägt eine Zeit in der Zukunft. Bitte die Uhr prüfen.",
    "unit-failing": "Die Signatureinheit {} ist gestört.",
    "unit-locked": "Die Signatureinheit {} ist gesperrt, weil Passwort oder PIN abgelehnt wurde.",
    "till-failed": "Die Kasse ist als ausgefallen vermerkt.",
}


def duty(what: str, subject: str) -> str:
    return DUTIES[what].format(subject) if what in DUTIES else f"Offene Aufgabe: {what} {subject}"


def warning(what: str, subject: str) -> str:
    return WARNINGS[what].format(subject) if what in WARNINGS else f"Hinweis: {what} {subject}"
