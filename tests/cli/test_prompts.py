import io

from rksv.cli import windows
from rksv.testing import ATrustOnlineSimulator


def test_giving_up_at_a_prompt_is_an_interruption_and_no_verdict(cli, enter, monkeypatch):
    monkeypatch.setattr(windows, "is_terminal", lambda stream: True)
    service = enter(ATrustOnlineSimulator())
    assert "interrupted" in cli("signer", "check", service.uri, input=io.BytesIO(), status=130).stderr
