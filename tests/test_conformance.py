import json
import random
from datetime import timedelta

import pytest

import rksv
from rksv import Register, Sale
from rksv.signers import SoftwareSigner
from support import Card, Clock, forge

KEYS = "cryptographicMaterialContainer.json"


@pytest.fixture
def replay(shared, cli, tmp_path):
    def run(scenario, closed, size):
        source = shared / "conformance" / "scenarios" / f"scenario-{scenario}.json"
        cli("replay", source, "-o", "out", "--counter-bytes", size, *["--closed"] * closed)
        return tmp_path / "out"

    return run


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("scenario", range(1, 9))
def test_the_ministry_passes_each_scenario_and_its_qr_texts(ministry, replay, scenario, closed):
    out = replay(scenario, closed, (5, 8, 16)[(scenario + closed) % 3])
    assert len(forge.receipts_in(out / "dep-export.json")) > 70
    assert ministry.failures(out / "dep-export.json", out / KEYS) == []
    assert ministry.code_failures(out / "qr-code-rep.json", out / KEYS) == []
    assert rksv.verify(out / "ocr-code-rep.json", keys=out / KEYS).valid


@pytest.mark.parametrize(("system", "size"), [("open", 8), ("closed", 5)])
@pytest.mark.parametrize("scenario", range(1, 5))
def test_replays_match_the_reference_field_by_field(shared, replay, scenario, system, size):
    def comparable(folder):
        receipts = forge.receipts_in(folder / "dep-export.json")
        rows = [[*forge.fields_of(jws)[:11], forge.unb64url(jws.split(".")[2]) == forge.OUTAGE] for jws in receipts]
        serials = [forge.fields_of(jws)[11] for jws in receipts]
        return rows, forge.fields_of(receipts[0])[12], serials if system == "closed" else None

    reference = shared / "conformance" / "reference" / f"scenario-{scenario}-{system}-{size}"
    out = replay(scenario, system == "closed", size)
    assert comparable(out) == comparable(reference)
    if scenario == 1:
        ours, theirs = (json.loads((each / "ocr-code-rep.json").read_text()) for each in (out, reference))
        assert [code.split("_")[:11] for code in ours] == [code.split("_")[:11] for code in theirs]


def test_the_ministry_passes_two_years_of_a_shop(ministry, tmp_path):
    chance, clock, card = random.Random(7), Clock("2024-01-10T08:00:00"), Card()
    with Register.create("shop.db", "CAFÉ 1", signer=card, clock=clock) as register:

        def sell(time=None, fold=0):
            if time:
                clock.set(time, fold)
            amounts = {
                rate: f"{chance.randrange(1, 9000) / 100:.2f}" for rate in chance.sample([20, 10, 13, 0, "4.9"], 2)
            }
            register.sign(Sale.by_rate(amounts, kind=chance.choice(["sale"] * 6 + ["storno", "training"])))

        def trade_until(day):
            while clock() + timedelta(days=5) < Clock(day)():
                clock.advance(days=chance.randrange(1, 5), minutes=chance.randrange(60))
                card.down = chance.random() < 0.12
                sell()
            card.down = False

        register.sign(Sale(normal="-900", kind="storno"))
        register.zero()
        assert register.status().total < 0
        for year, spring, autumn in ((2024, 31, 27), (2025, 30, 26)):
            trade_until(f"{year}-03-{spring}")
            sell(f"{year}-03-{spring}T01:59:59")
            sell(f"{year}-03-{spring}T03:00:00")
            trade_until(f"{year}-06-20")
            sell(f"{year}-09-15T09:00:00")
            trade_until(f"{year}-10-{autumn}")
            sell(f"{year}-10-{autumn}T02:45:00")
            sell(f"{year}-10-{autumn}T02:15:00", fold=1)
            trade_until(f"{year}-12-30")
            card.down = year == 2024
            sell(f"{year}-12-31T23:00:00")
            sell(f"{year + 1}-01-01T01:00:00")
            card = Card()
            register.set_signer(card)
        register.zero("closing")
        made = [each.kind for each in register.receipts()]
        assert (made.count("annual"), made.count("monthly")) == (2, 18)
        assert made.count("collective") > 5
        assert ministry.register_failures(register, tmp_path) == []
        assert {finding.code for finding in register.verify().findings} == {"outage-long"}
    assert len(json.loads((tmp_path / "for-the-ministry.json").read_text())["Belege-Gruppe"]) == 3


def test_the_ministry_passes_a_closed_system(ministry, tmp_path):
    with Register.create("shop.db", "K", signer=SoftwareSigner(key_id="U:ATU12345678-K1")) as register:
        register.sign(Sale(normal="1"), outage="force")
        register.set_signer(SoftwareSigner(key_id="U:ATU12345678-K2"))
        register.sign(Sale(normal="1"))
        assert ministry.register_failures(register, tmp_path) == []


def test_the_harness_fails_a_tampered_export(ministry, replay):
    out = replay(1, False, 8)
    receipts = forge.receipts_in(out / "dep-export.json")
    (out / "dep-export.json").write_text(
        json.dumps({"Belege-Gruppe": [{"Belege-kompakt": receipts[:3] + receipts[4:8]}]})
    )
    assert "DEP-global.json" in ministry.failures(out / "dep-export.json", out / KEYS)
    codes = json.loads((out / "qr-code-rep.json").read_text())
    (out / "qr-code-rep.json").write_text(json.dumps([codes[0].replace("T03:", "T04:")]))
    assert ministry.code_failures(out / "qr-code-rep.json", out / KEYS) == ["0000_cashbox_full.json"]


def test_every_known_verdict(shared, tmp_path):
    cases = [json.loads(line) for line in (shared / "conformance" / "verdicts.jsonl").read_text("utf-8").splitlines()]
    assert len(cases) > 100
    for case in cases:
        if case["name"] == "spring-gap":
            # Its PASS is that of a verifier in UTC. In Vienna's zone it fails: see test_differences.
            case |= {"valid": False, "first_error": 2}
        for name in ("dep", "keys"):
            (tmp_path / name).write_text(json.dumps(case[name]))
        report = rksv.verify("dep", keys="keys")
        first_error = next((each.position for each in report.findings if each.severity == "error"), None)
        assert (report.valid, first_error) == (case["valid"], case.get("first_error")), case["name"]
        warnings = [each.code for each in report.findings if each.severity == "warning"]
        assert case.get("warning") in (None, *warnings), case["name"]


def test_every_reference_file_is_valid(shared):
    paths = [path for path in (shared / "conformance" / "reference").glob("*/*.json") if path.name != KEYS]
    assert len(paths) == 12
    assert [path for path in paths if not rksv.verify(path, keys=path.with_name(KEYS)).valid] == []


@pytest.mark.parametrize(
    ("folder", "key_id"), [("scenario-2-open-8", None), ("scenario-3-closed-5", "U:ATU12345678-K9")]
)
def test_the_ministrys_own_chain_can_be_continued(shared, ministry, tmp_path, folder, key_id):
    source = shared / "conformance" / "reference" / folder
    signer = SoftwareSigner(key_id=key_id)
    with Register.take_over("shop.db", source / "dep-export.json", keys=source / KEYS, signer=signer) as register:
        register.sign(Sale(normal="1"))
        assert ministry.register_failures(register, tmp_path) == []


@pytest.mark.parametrize("text", ["[]", "{", '{"numberOfSignatureDevices": 1}', '{"numberOfSignatureDevices": 1e9}'])
def test_a_bad_scenario_is_refused(cli, tmp_path, text):
    (tmp_path / "bad.json").write_text(text)
    assert "bad.json" in cli("replay", "bad.json", "-o", "out", status=2).stderr
    assert not (tmp_path / "out").exists()
