import pytest

from sqmc_jax._support.driver import Driver


def work(n_chunks):
    for number in range(1, n_chunks + 1):
        yield number, 2, f"chunk {number}"
    raise KeyboardInterrupt


def test_ctrl_c_gives_the_last_whole_state_and_progress_shows(capsys):
    with Driver(True, 10, "step") as driver:
        assert driver.run(work(3), None) == 3 and driver.interrupted
    shown = capsys.readouterr().err
    assert "6/10" in shown and "chunk 3" in shown


def test_ctrl_c_before_any_state_is_raised_again():
    with Driver(False, 10, "step") as driver:
        assert driver.run(work(0), "the start") == "the start"
        with pytest.raises(KeyboardInterrupt):
            driver.run(work(0), None)


@pytest.mark.parametrize("delay", [0, 0.1])
def test_a_long_wait_for_the_first_chunk_is_explained(capsys, delay):
    with Driver(True, 10, "step", delay) as driver:
        driver._waiting.join()
        assert "compiling" in capsys.readouterr().err
        driver.report(10)
    assert "compiling" not in capsys.readouterr().err
