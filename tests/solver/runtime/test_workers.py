import threading

import pytest

from laueot.runtime import workers


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_an_item_has_seen_the_same_outcomes_however_many_threads_there_are(threads, monkeypatch):
    monkeypatch.setattr(workers, "thread_count", lambda: threads)
    outcomes = []
    items = (len(outcomes) for _ in range(7))
    for outcome in workers.thread_map(lambda item: -item, items, ahead=3):
        outcomes.append(outcome)
    assert outcomes == [0, 0, 0, -1, -2, -3, -4]


def test_a_worker_starts_no_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(workers, "thread_count", lambda: 3)

    def others(_):
        inner = workers.thread_map(lambda _: threading.get_ident(), range(5))
        return set(inner) - {threading.get_ident()}

    assert others(0) and not any(workers.thread_map(others, range(4)))


def test_a_thread_that_closes_an_abandoned_map_does_not_wait_for_its_work(monkeypatch):
    """As when the garbage collector runs on the thread that reads frames for the workers."""
    monkeypatch.setattr(workers, "thread_count", lambda: 2)
    begun, closed = threading.Event(), threading.Event()
    outcomes = workers.thread_map(lambda item: item and (begun.set() or closed.wait()), range(4))
    next(outcomes)
    begun.wait()
    collector = threading.Thread(target=outcomes.close)
    collector.start()
    collector.join(20)
    is_stuck = collector.is_alive()
    closed.set()
    assert not is_stuck
