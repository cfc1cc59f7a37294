"""The threads that put a time limit on a signer's calls are used again."""

import os
import threading

import pytest

from rksv._internal.bounded import Overdue, within


def test_a_thread_that_hangs_holds_up_no_later_call_and_its_answer_goes_nowhere():
    release = threading.Event()
    with pytest.raises(Overdue):
        within(0.05, lambda: release.wait(30) and "late", "test")
    assert within(30, lambda: "first", "test") == "first"
    release.set()
    assert [within(30, lambda each=each: each, "test") for each in range(50)] == list(range(50))


def test_an_idle_thread_ends_and_the_next_call_gets_a_new_one():
    thread = within(30, threading.current_thread, "test")
    thread.join(30)
    assert not thread.is_alive()
    assert within(30, lambda: threading.current_thread().name, "named") == "named"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_thread():
    within(30, int, "test")
    if not (child := os.fork()):
        try:
            os._exit(within(5, int, "test"))
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
