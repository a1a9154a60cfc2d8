"""The Bench page writes the keys that a rehearsal finds."""

from benches import served

from fsoharq.testbed import load_bench


def test_the_keys_that_a_rehearsal_finds_are_applied_by_a_button(open_window, tmp_path):
    with served(tmp_path, timeout_s=1) as (sim, path):
        sim.detector.lack("SENS:AVER")
        person = open_window(bench=path)
        page = person.window.bench
        person.window.tabs.setCurrentWidget(page)
        person.click("Rehearse")
        person.click("Apply the keys")
        assert load_bench(path).connections["detector"].options == {"skip": ["SENS:AVER"]}
        assert "averaging" in person.notice
        assert not person.buttons("Apply the keys")
        person.click("Rehearse")
        assert "failed" not in person.finish()
        person.click("Remove the keys")
        assert not load_bench(path).connections["detector"].options
