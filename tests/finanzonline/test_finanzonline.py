import json
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import pytest
from lxml import etree, html
from portal import COFFEE, Recording, certified

from rksv import CredentialsError, InputError, RefusedError, Register, UnavailableError, finanzonline
from rksv.finanzonline import FinanzOnline, FinanzOnlineError, return_codes
from rksv.register.register import booking_of
from rksv.signers import SoftwareSigner
from rksv.testing.server import Reply
from support import Card

ID = "Café <Süd> & Co"


@pytest.fixture
def service(enter, clock):
    return enter(Recording(clock=clock))


@pytest.fixture
def connect(service, enter):
    def make(pin=service.pin, **options):
        return enter(
            FinanzOnline(service.participant, service.user, pin, maker=service.maker, url=service.url, **options)
        )

    return make


@pytest.fixture
def unit():
    return certified(0xA1)


@pytest.fixture
def till(enter, unit, clock):
    return enter(Register.create("shop.db", ID, signer=unit, clock=clock))


def due(register):
    return [each.what for each in register.status().due if each.what != "export"]


def sync(register, client):
    return {each.due.what: each.done for each in finanzonline.sync(register, client, device="card")}


@pytest.mark.parametrize("system", ["serial", "certificate", "U:ATU12345678-K1", "S:123456789-1", "G:5012345000008-A"])
def test_every_request_and_answer_is_valid_by_the_ministrys_schemas(shared, service, connect, clock, unit, system):
    signer = {"serial": unit, "certificate": Card()}.get(system) or SoftwareSigner(key_id=system)
    client, identity = connect(tax_number="123456789"), signer.identity()
    with Register.create("shop.db", ID, signer=signer, clock=clock) as register:
        start, key = register.start_receipt.code, register.aes_key
    client.login()
    client.register_unit(identity, "software" if ":" in system else "card")
    client.register_till(ID, key)
    assert client.till_status(ID).status == "REGISTRIERT"
    with pytest.raises(FinanzOnlineError, match="CRYPTO_SIGNATURE") as caught:
        client.check_receipt(start.replace("_0,00_", "_1,00_", 1))
    assert [(node.id, node.state) for node in caught.value.answer.checks[0].children] == [("CRYPTO_SIGNATURE", "FAIL")]
    assert client.check_receipt(start).checks[0].state == "PASS"
    clock.advance(days=4)
    for name, kind in ((identity.serial, "unit"), (ID, "till")):
        status = getattr(client, f"{kind}_status")
        getattr(client, f"report_{kind}_outage")(name, clock() - timedelta(days=3))
        assert status(name).status == "AUSFALL"
        getattr(client, f"recommission_{kind}")(name, clock())
        assert status(name).status == "IN_BETRIEB"
        getattr(client, f"decommission_{kind}")(name, "irreparable")
        assert status(name).status is None
    service.fail("maintenance", times=2)
    for attempt in (lambda: client.till_status(ID), client.login):
        with pytest.raises(UnavailableError, match="maintenance"):
            attempt()
    for _ in range(2):
        client.login()
        client.logout()
    folder = shared / "finanzonline" / "schema"
    schemas = {
        name: etree.XMLSchema(file=str(folder / file))
        for name, file in (("session", "session.xsd"), ("rkdb", "regKasseWs.xsd"))
    }
    messages = [each.body for each in (*service.requests, *service.answers)]
    assert len(messages) > 40
    for message in messages:
        content = etree.fromstring(message)[0][0]
        schemas[etree.QName(content).namespace.rpartition("/")[2]].assertValid(content)


def test_a_registers_whole_life_with_every_kind_of_trouble(service, connect, till, unit, clock, caplog):
    caplog.set_level(logging.DEBUG)
    client = connect(production=True)

    def reported(marker):
        """Each fault in turn hits the one report that is due, and the last one lets it through unseen."""
        before = due(till)
        for fault in ("maintenance", "soap-fault", "html", "503", "lost-answer"):
            service.fail(fault, only=marker)
            assert not any(sync(till, client).values())
            assert due(till) == before
        service.recover()
        service.expire_sessions()
        assert all(sync(till, client).values())
        return before

    assert reported("registrierung_se") == ["register-unit", "register-till", "check-start"]
    assert client.till_status(ID).status == "IN_BETRIEB"
    clock.advance(hours=1)
    unit.down = True
    till.sign(COFFEE)
    clock.advance(hours=47)
    assert due(till) == ["collective-receipt"]
    clock.advance(hours=2)
    assert "outage-start" in reported("beginn_ausfall")
    assert client.unit_status("a1").status == "AUSFALL"
    unit.down = False
    till.sign(COFFEE)
    assert reported("ende_ausfall") == ["outage-end"]
    assert client.unit_status("a1").status == "IN_BETRIEB"
    till.set_signer(certified(0xA2))
    assert reported("registrierung_se") == ["register-unit", "decommission-unit"]
    finanzonline.deregister_unit(till, client, "a1")
    clock.set("2026-01-02T08:00:00")
    assert due(till) == ["annual-receipt", "check-annual"]
    till.sign(COFFEE)
    assert till.status().due[-1].by == date(2026, 2, 15)
    assert reported("belegpruefung") == ["check-annual"]
    till.zero("closing")
    assert reported("ausserbetriebnahme") == ["decommission"]
    assert (due(till), client.till_status(ID).status) == ([], None)
    journal = "".join(note.detail for note in booking_of(till).ledger.notes())
    assert "VERIFICATION_FROM_CASHBOX" in journal
    assert not [secret for secret in (service.pin, till.aes_key, *service._sessions) if secret in journal + caplog.text]


@pytest.mark.parametrize("fault", ["lost-answer", "500"])
@pytest.mark.parametrize("step", ["login", "art_se", "registrierung_kasse", "belegpruefung"])
@pytest.mark.parametrize("key_id", [None, "U:ATU12345678-K1"])
def test_enrolment_can_be_run_again_after_any_step(service, connect, store, clock, key_id, step, fault):
    SoftwareSigner(key_id=key_id).save("key.pem")
    uri = "software:key.pem" + (f"?key-id={key_id}" if key_id else "")
    with Register.create(store, ID, signer=uri, clock=clock) as register:
        service.fail(fault, only=step)
        assert not finanzonline.enrol(register, connect())[-1].done
        service.recover()
        assert all(each.done for each in finanzonline.enrol(register, connect()))
        assert finanzonline.pending(register) == []


def test_another_till_with_the_same_id_is_not_taken_for_ours(connect, till, unit, clock):
    with Register.create("other.db", ID, signer=unit, clock=clock) as other:
        assert all(sync(other, connect()).values())
    assert sync(till, connect()) == {"register-unit": True, "register-till": False, "check-start": False}


def test_test_mode_is_the_default_and_settles_nothing_for_a_real_till(service, connect, till):
    assert all(sync(till, connect()).values())
    assert b">P<" not in b"".join(each.body for each in service.requests)
    assert due(till) == ["register-unit", "register-till", "check-start"]


@pytest.mark.parametrize("provider", ["AT100", "AT1"])
def test_a_test_key_is_never_sent_to_production(service, connect, provider):
    client = connect(production=True)
    with Register.create("shop.db", "K", signer=SoftwareSigner(provider=provider)) as register:
        for attempt in (lambda: sync(register, client), lambda: client.register_unit(register.status().signer, "card")):
            with pytest.raises(InputError, match="test key"):
                attempt()
    assert not service.requests


def test_a_refused_login_is_not_repeated(service, connect, till):
    client = connect("wrong-pin")
    for _ in range(2):
        assert {type(each.error) for each in finanzonline.sync(till, client, device="card")} == {CredentialsError}
    assert len(service.requests) == 1


def test_selling_never_waits_for_finanzonline(service, connect, till):
    arrived, release, answer = threading.Event(), threading.Event(), service._answer
    service._answer = lambda request: (arrived.set(), release.wait(60), answer(request))[-1]
    with ThreadPoolExecutor(1) as pool:
        reporting = pool.submit(sync, till, connect())
        arrived.wait(30)
        assert till.sign(COFFEE).signed and not reporting.done()
        release.set()


def test_an_outage_that_the_standby_ended_lasts_until_the_unit_is_back(connect, till, unit, clock):
    client = connect(production=True)
    unit.down = True
    till.sign(COFFEE)
    clock.advance(days=3)
    till.set_standby(certified(0xA2))
    till.sign(COFFEE)
    assert "outage-end" not in sync(till, client) and due(till) == []
    unit.down = False
    clock.advance(days=1)
    till.sign(COFFEE)
    assert sync(till, client) == {"outage-end": True}


def test_what_becomes_of_a_replaced_unit_is_left_to_the_owner(connect, till, clock):
    till.sign(COFFEE, outage="force")
    clock.advance(days=3)
    till.set_signer(certified(0xA2))
    till.sign(COFFEE)
    assert [what for what, done in sync(till, connect(production=True)).items() if not done] == ["outage-end"]
    finanzonline.confirm(till, "outage-end", production=True)
    assert due(till) == []


def test_months_and_quarters_fall_due(till, clock):
    finanzonline.confirm(till, "enrolment", production=True)
    assert till.status().due == ()
    clock.set("2025-04-01T00:00:00")
    assert [(each.what, str(each.by), each.overdue) for each in till.status().due] == [
        ("monthly-receipt", "2025-03-31", True),
        ("export", "2025-04-07", False),
    ]
    till.export("no-monthly-receipt-yet.json")
    till.zero("monthly")
    till.export("april.json", first_day=date(2025, 4, 1))
    till.export("march.json", last_day=date(2025, 3, 31))
    assert [each.subject for each in till.status().due] == ["2025-Q1"]
    till.export("all.json")
    assert till.status().due == ()


def test_a_shop_that_closes_for_the_winter_has_its_last_monthly_receipt_checked(till, clock):
    finanzonline.confirm(till, "enrolment", production=True)
    last = till.zero("monthly")
    clock.set("2026-01-01T00:00:00")
    assert [(each.what, each.subject) for each in finanzonline.pending(till, production=True)] == [
        ("check-annual", last.number)
    ]


def envelope(content, prologue=""):
    return Reply(200, f"{prologue}<Envelope><Body>{content}</Body></Envelope>".encode(), "text/xml")


def result(code, more=""):
    return f"<rkdbResponse><result><rkdbMessage><rc>{code}</rc></rkdbMessage>{more}</result></rkdbResponse>"


@pytest.mark.parametrize(
    "reply",
    [
        envelope(result("&zero;"), '<!DOCTYPE x [<!ENTITY zero "0">]>'),
        envelope(result("0", "<a>" * 5000 + "</a>" * 5000)),
        envelope(result("0", " " * 2**20)),
        envelope("<rkdbResponse/>"),
        envelope(result("")),
    ],
    ids=["entity", "deep", "large", "no-result", "no-code"],
)
def test_an_answer_that_is_not_plain_is_no_success(service, connect, reply):
    client = connect()
    client.login()
    service.instead = reply
    with pytest.raises(UnavailableError):
        client.decommission_till("K")


def test_a_bare_acknowledgement_is_no_passed_check(service, connect, till):
    client = connect()
    client.login()
    service.instead = envelope(result("0"))
    with pytest.raises(UnavailableError, match="no result"):
        client.check_receipt(till.start_receipt.code)


def test_each_return_code_says_what_it_means_and_whether_to_try_again(service, connect):
    client = connect()
    client.login()
    for code in {*return_codes.RECORD, "Z99"} - {"0", "-1"}:
        service.instead = envelope(result(code))
        again = code in ("-2", "-3", "14", "1336", "1337", "B4", "B38", "C1") or code.startswith("V")
        with pytest.raises(
            UnavailableError if again else RefusedError, match="try again later" if again else "will not help"
        ) as caught:
            client.decommission_till("K")
        assert (caught.value.answer.code, caught.value.answer.try_again) == (code, again)


def test_the_sheet_has_what_the_forms_ask_for(till):
    finanzonline.sheet(till, "sheet.html")
    page = html.parse("sheet.html").getroot()
    for expected in (ID, till.aes_key, till.aes_key_checksum, "AT1", "a1", "161"):
        assert expected in [cell.text_content() for cell in page.iter("td")]
    assert "Geheim" in page.text_content() and page.xpath("//svg")


def test_the_commands(service, cli, clock, monkeypatch):
    cli("init", "K", "--at", clock().isoformat())
    assert "--participant" in cli("finanzonline", "enrol", status=2).stderr
    for name in ("url", "participant", "user", "pin", "maker"):
        monkeypatch.setenv(f"RKSV_FINANZONLINE_{name.upper()}", getattr(service, name))
    assert len(cli("finanzonline", "sync", "--dry-run", "--json").lines) == 3 and not service.requests
    assert "test key" in cli("finanzonline", "enrol", "--production", status=2).stderr
    service.fail("maintenance", only="belegpruefung")
    assert [line["done"] for line in cli("finanzonline", "enrol", "--json", status=3).lines] == [True, True, False]
    cli("finanzonline", "confirm", "check-annual", status=2)
    cli("finanzonline", "confirm", "check-start")
    log = cli("finanzonline", "log", "--json").lines
    assert [line["outcome"] for line in log] == ["sent", "done", "sent", "done", "sent", "failed", "confirmed"]
    assert "rkdbResponse" in json.dumps(log[1])
