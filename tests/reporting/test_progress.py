from inp_lightning.reporting.training.progress import Forecast


def test_the_time_left_adds_the_runs_and_the_pauses_to_come():
    now = [0.0]
    forecast = Forecast(runs_per_round=10, clock=lambda: now[0])
    forecast.ran(0, 50)
    assert str(forecast) == ""
    now[0] = 300
    forecast.ran(5, 50)
    assert str(forecast) == "at least 45 min left"
    now[0] = 720  # a minute a run, and two to train
    forecast.finished_round(10, 50, simulating_seconds=600)
    assert str(forecast) == "about 48 min left"
    now[0] += 360  # twice as fast
    forecast.finished_round(20, 50, simulating_seconds=300)
    assert str(forecast) == "about 18 min left"
    now[0] += 1000
    assert str(forecast) == "about 80 s left"
    forecast.finished_round(50, 50, simulating_seconds=900)
    assert str(forecast) == ""
