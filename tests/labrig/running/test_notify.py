import json
import threading
import time

from benchmarks.harness import wait_for
from labrig.running import notify
from labrig.running.notify import Notifier
from labrig.settings.rig import Notify
from tests.support import web_server


def notifier_for(*addresses):
    return Notifier(Notify(urls=[f"json://{address}" for address in addresses]))


def titles(received):
    return [json.loads(body)["title"] for _, body in received]


def test_a_hanging_server_blocks_neither_the_sender_nor_the_others():
    release = threading.Event()
    with (
        web_server(lambda _: (200 * release.wait(), b"")) as (slow, _),
        web_server() as (quick, got),
    ):
        notifier = notifier_for(slow, quick)
        notifier.send("first", "body")
        notifier.send("second", "body")
        wait_for(lambda: titles(got) == ["first", "second"])
        release.set()
        notifier.close()


def test_the_last_message_waits_for_a_slow_server():
    answered, failures = [], []

    def slowly(_):
        time.sleep(9)
        answered.append(True)
        return 200, b""

    with web_server(slowly) as (address, received):
        notifier = notifier_for(address)
        notifier.on_failure = failures.append
        notifier.send("tripped", "body")
        notifier.close()
        assert answered and titles(received) == ["tripped"] and not failures


def test_a_refused_message_is_sent_again_until_it_is_taken(monkeypatch):
    monkeypatch.setattr(notify, "_RETRY_PAUSES", (0.01,))
    codes = iter([500, 500, 200])
    with web_server(lambda _: (next(codes), b"")) as (address, received):
        notifier = notifier_for(address)
        notifier.send("fault", "body")
        wait_for(lambda: len(received) == 3)
        notifier.close()
    assert titles(received) == ["fault"] * 3


def test_a_message_that_is_never_taken_is_owned_up_to(monkeypatch):
    monkeypatch.setattr(notify, "_LAST_PAUSES", (0.01, 0.01))
    failures = []
    with web_server(lambda _: (500, b"")) as (address, received):
        notifier = notifier_for(address)
        notifier.on_failure = failures.append
        notifier.send("tripped", "body")
        notifier.close()
    assert len(received) >= 3 and '"tripped"' in failures[-1] and address not in failures[-1]
