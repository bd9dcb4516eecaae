"""The explorer behind its page: requests, limits, the worker, the script and the server."""

import contextlib
import http.client
import io
import queue
import socket
import threading
import time
from unittest.mock import Mock
from urllib.parse import urlsplit

import numpy as np
import pytest

import discretizations as dz
import nsa_ode
from nsa_ode import InputError, flows, problems
from nsa_ode.cli import main
from nsa_ode.explorer import Explorer
from nsa_ode.explorer.panels import equations_html
from nsa_ode.explorer.plot_data import plot_data_of
from nsa_ode.explorer.request import Menu, UserOptions, initial_request, resolve_request, script_for
from nsa_ode.explorer.worker import TimeLimitExceeded, Worker

PATIENCE = 60  # seconds after which a thread is taken to hang


def planned(**changes):
    menu = Menu(UserOptions(steps=20))
    return menu, resolve_request(menu, initial_request(menu)._replace(**changes))


def assert_script_repeats(menu, plan, monkeypatch):
    monkeypatch.setattr(nsa_ode.plot, "summary", Mock())  # the page's test compares the figure
    names = {}
    with contextlib.redirect_stdout(io.StringIO()):
        exec(script_for(menu, plan), names)
    np.testing.assert_equal(names["result"].error, plan.run().error)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": "nesterov", "values": {"p": 4.5, "beta": 0.3}, "flows": ("nsa", "su-boyd-candes")},
        {"method": "proximal-nsa", "values": {"eta": 0.02, "beta": 0.3}, "x0": (0.5, -1.0)},
        {"method": "nesterov", "values": {"beta": 0.3}},
        {"problem": "formula", "formula": "cosh(x)", "x0": (2.0,), "flows": ()},
        {"problem": "simplex", "method": "heavy-ball", "flows": ("nsa",)},
    ],
)
def test_the_script_gives_the_numbers_of_the_page(changes, monkeypatch):
    assert_script_repeats(*planned(**changes), monkeypatch)


@pytest.mark.parametrize("name", ["bilinear", "soft-saddle", "huber-saddle", "diabetes-robust"])
def test_an_operator_can_be_drawn(name):
    data = plot_data_of(planned(problem=name, method="extragradient", flows=("gradient-flow",))[1].run(), name, None)
    assert np.isfinite(data.gaps).all()


def test_a_derived_flow_shows_its_equation():
    assert r"\nabla^2 f" in equations_html(planned(method="nesterov", flows=("derived",))[1])


def test_a_slider_reaches_the_method_or_else_the_flows():
    _, plan = planned(method="nesterov", values={"eta": 0.04, "p": 4.0, "beta": 0.3}, flows=("nsa",))
    assert (plan.method, plan.solved["nsa"]) == (dz.Nesterov(0.04, r=5), flows.NSA(p=4, beta=0.3))
    _, plan = planned(method="gradient-descent", values={"p": 4.0, "beta": 0.3})
    assert plan.values.keys() == {"eta"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 10**6}, "number of steps"),
        ({"flows": tuple(flows.CATALOGUE)}, "number of flows"),
        ({"problem": "formula", "formula": "x^2" + " + 1" * 200}, "400 characters"),
        ({"problem": "formula", "formula": "__import__('os')"}, "In the formula"),
        ({"problem": "table.csv"}, "Unknown problem"),
        ({"method": "mine.py:Mine"}, "Unknown method"),
        ({"flows": ("mine.py:Mine",)}, "Unknown flow"),
    ],
)
def test_the_page_can_ask_for_no_file_no_code_and_no_endless_work(changes, message):
    with pytest.raises(InputError, match=message):
        planned(**changes)


@pytest.mark.parametrize("name", ["log-cosh", "valley", "diabetes"])
def test_a_dragged_start_is_drawn_where_it_was_dropped(name):
    picture = plot_data_of(planned(problem=name, flows=("su-boyd-candes",))[1].run(), name, None)
    drawn = picture.scene.curves[-1][0]
    np.testing.assert_allclose(picture.start_at(drawn), np.ravel(problems.named(name).x0), atol=1e-14)
    dropped, frame = drawn + np.array([0.0, 0.25]), picture.scene.frame
    start = picture.start_at(dropped)
    np.testing.assert_allclose([0, *start] if frame is None else frame.project(start), dropped, atol=1e-14)


def test_a_stale_job_is_stopped_and_a_stuck_one_blocks_nothing():
    worker, seen, release = Worker(grace=0), queue.Queue(), threading.Event()

    def stuck(progress):
        seen.put("stuck")
        release.wait(PATIENCE)
        try:
            progress(0.5)
            seen.put("went on")
        finally:
            seen.put("ended")

    worker.submit(stuck)
    assert seen.get(timeout=PATIENCE) == "stuck"
    worker.submit(lambda progress: seen.put("next"))
    assert seen.get(timeout=PATIENCE) == "next"
    release.set()
    assert seen.get(timeout=PATIENCE) == "ended"


def test_of_the_jobs_that_wait_only_the_last_runs():
    worker, seen, release = Worker(grace=PATIENCE), queue.Queue(), threading.Event()
    worker.submit(lambda progress: (seen.put("first"), release.wait(PATIENCE)))
    assert seen.get(timeout=PATIENCE) == "first"
    for number in range(5):
        worker.submit(lambda progress, number=number: seen.put(number))
    release.set()
    assert seen.get(timeout=PATIENCE) == 4


def test_a_comparison_is_stopped_when_its_time_is_up():
    seen, plan = queue.Queue(), planned()[1]

    def job(progress):
        time.sleep(0.05)
        try:
            seen.put(plan.run(progress))
        except TimeLimitExceeded as stop:
            seen.put(str(stop))

    Worker(max_seconds=0).submit(job)
    assert "Take fewer steps" in seen.get(timeout=PATIENCE)


def status(url, path="/", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)) as connection:
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            return response.status


def test_the_server_answers_its_own_page_alone():
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": "a"}
    with nsa_ode.explore(browser=False) as explorer:
        url, port = explorer.url, urlsplit(explorer.url).port
        assert urlsplit(url).hostname == "127.0.0.1" and f'<iframe src="{url}"' in explorer._repr_html_()
        assert status(url) == status(url, Host=f"localhost:{port}") == 200
        assert status(url, Host=f"elsewhere.example:{port}") == 403
        assert status(url, Origin="http://elsewhere.example") == 403
        assert status(url, "/ws", Origin="http://elsewhere.example", **upgrade) == 403
        with pytest.raises(InputError, match=f"Port {port} cannot be used"):
            nsa_ode.explore(port=port, browser=False)
    socket.create_server(("127.0.0.1", port)).close()  # it is free again


def test_the_command_starts_on_a_users_data_method_and_flow(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text("income,age,y\n52,31,1\n18,45,0\n40,22,0\n61,58,1\n33,39,1\n")
    (tmp_path / "mine.py").write_text(
        "import discretizations as dz\n"
        "mine = dz.Nesterov(1e-4)\n"
        "def rhs(t, x, v, problem):\n    return -v - problem.grad(x)\n"
    )
    menus, opened = [], []
    monkeypatch.setattr("nsa_ode.explorer.launch.Menu", lambda own: menus.append(Menu(own)) or menus[0])
    monkeypatch.setattr(Explorer, "wait", Explorer.stop)
    monkeypatch.setattr("webbrowser.open", opened.append)
    typed = "--data table.csv --loss logistic --intercept --l2 1 --x0 0.01 --method mine.py:mine --flow mine.py:rhs"
    with pytest.raises(SystemExit) as stopped:
        main(["explore", *typed.split(), "--flow", "nsa", "--p", "4", "--steps", "20", "--no-browser"])
    assert not stopped.value.code and not opened and "http://127.0.0.1:" in capsys.readouterr().out
    plan = resolve_request(menus[0], initial_request(menus[0]))
    assert (plan.method, plan.problem.entry.n, list(plan.solved)) == (dz.Nesterov(1e-4, r=5), 3, ["rhs", "nsa"])
    assert_script_repeats(menus[0], plan, monkeypatch)
