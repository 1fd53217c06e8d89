"""The message-passing cores against the paper's equations, written out as dense matrices.

Only the noise and the two feedback gains come from the project. The paper's labels are in the comments.
"""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

from clockchoir.design import design_site
from simulators.engines.cores import CoresEngine
from simulators.world.phases import World
from simulators.world.scenario import load_scenario
from tests.simulators.sites import GRAPHS, PAPER, make_scenario, site_document

C, I2 = np.array([[1.0, 0.0]]), np.eye(2)


def process_noise(device, tau):  # Qs
    white, walk = device.white_fm**2, device.random_walk_fm**2
    return np.array([[tau * white + tau**3 / 3 * walk, tau**2 / 2 * walk], [tau**2 / 2 * walk, tau * walk]])


def kalman_gain(a, c, q, r):
    """In the filter form. SciPy needs the states and readings scaled to about 1."""
    states, readings = np.sqrt(np.diag(q)), np.sqrt(np.diag(c @ q @ c.T + r))
    a, c = a * states / states[:, None], c * states / readings[:, None]
    q, r = q / np.outer(states, states), r / np.outer(readings, readings)
    p = solve_discrete_are(a.T, c.T, q, r)
    return states[:, None] * (p @ c.T @ np.linalg.inv(c @ p @ c.T + r)) / readings


def paper_phases(scenario):
    site, design = scenario.site, design_site(scenario.site)
    tau, s, f, f_b = site.interval_s, site.period_epochs, design.sync_gain, np.array(design.tracking_gain)
    a, b = np.array([[1, tau], [0, 1]]), np.array([[tau], [1]])
    clocks, n, g = list(site.clocks), len(site.clocks), len(site.receivers)
    unit = dict(zip(clocks, np.eye(n), strict=True))
    q_clocks = block_diag(*(process_noise(clock, tau) for clock in site.clocks.values()))
    q_receivers = [process_noise(receiver, tau) for receiver in site.receivers.values()]

    measured = [link for name in clocks for link in site.links if link.at == name and link.to in unit]
    beside = [next(link for link in site.links if link.to == name) for name in site.receivers]
    pairs, m = [(link.at, link.to) for link in measured], len(measured)
    v_measured = np.array([unit[j] - unit[i] for i, j in pairs]).reshape(m, n)
    h = np.zeros((0, 0))
    for name in clocks:
        if rows := [row for row, (i, _) in enumerate(pairs) if i == name]:
            v_i, eye = np.kron(v_measured[rows], I2), np.eye(len(rows))
            r_i = np.diag([measured[row].noise_s ** 2 for row in rows])
            h = block_diag(h, kalman_gain(np.kron(eye, a), np.kron(eye, C), v_i @ q_clocks @ v_i.T, r_i))

    # The paper has an estimate at both ends of a pair. An end with no counter negates the other's.
    edges = pairs + [(j, i) for i, j in pairs if (j, i) not in pairs]
    spread = np.zeros((len(edges), m))
    for row, (i, j) in enumerate(edges):
        spread[row, pairs.index((i, j) if (i, j) in pairs else (j, i))] = 1 if (i, j) in pairs else -1
    reverse = [edges.index((j, i)) for i, j in edges]
    owner = np.array([unit[i] for i, _ in edges]).reshape(len(edges), n).T
    v_dagger = np.linalg.pinv(spread @ v_measured)

    v_g = np.array([unit[link.at] for link in beside])
    q_a, r_g = v_g.sum(axis=0), np.array([link.noise_s**2 for link in beside])
    mean = np.kron(np.ones(n) / n, I2)
    q_bar = mean @ q_clocks @ mean.T + sum(q_receivers) / g**2
    h_z = kalman_gain(a, -g * C, q_bar, np.array([[r_g.sum()]]))  # pztilde
    h_g = block_diag(
        *(
            kalman_gain(a, C, process_noise(site.clocks[link.at], tau) + q_receiver, np.array([[r]]))
            for link, q_receiver, r in zip(beside, q_receivers, r_g, strict=True)
        )
    )

    world = World(scenario, settled=True).draw(scenario.epochs)
    w = world.link_noise_s[:, [site.links.index(link) for link in measured]]
    w_g = world.link_noise_s[:, [site.links.index(link) for link in beside]]
    forced, xi, z, xi_g = np.zeros(2 * n), np.zeros(2 * m), np.zeros(2), np.zeros(2 * g)
    a_n, a_m, a_g = (np.kron(np.eye(count), a) for count in (n, m, g))
    b_n, b_m, b_g = (np.kron(matrix, b) for matrix in (np.eye(n), v_measured, v_g))
    phases = []
    for k in range(scenario.epochs):
        x = world.free_s[k] + forced[::2]  # compactx, as its free and forced responses
        phases.append(x)
        y, y_g = v_measured @ x + w[k], world.receivers_s[k] - v_g @ x + w_g[k]
        xi_all = spread @ xi.reshape(m, 2)
        u = owner @ (xi_all - xi_all[reverse]) @ f / 2  # usyni
        if (k + 1) % s == 0 and site.tracking.method == "h2":
            u -= f_b @ z  # ug
        if (k + 1) % s == 0 and site.tracking.method == "edge":
            u += f_b @ xi_g.reshape(g, 2).mean(axis=0)  # ugedge
        innovation = y_g.sum() + g * C @ z + q_a @ v_dagger @ xi_all[:, 0]
        z = a @ z + a @ h_z @ innovation + b[:, 0] * u.mean()  # ztildehat-
        xi = a_m @ (xi + h @ (y - xi[::2])) + b_m @ u
        xi_g = a_g @ (xi_g + h_g @ (y_g - xi_g[::2])) - b_g @ u
        forced = a_n @ forced + b_n @ u
    return np.array(phases)


def assert_cores_follow_the_paper(scenario):
    run = CoresEngine(scenario).run()
    # Steering moves the clocks by nanoseconds; what is left is the error of SciPy's solver.
    np.testing.assert_allclose(run.clocks, paper_phases(scenario), rtol=0, atol=1e-17)
    if len(scenario.site.clocks) > 1 or scenario.site.steers_to_gnss:
        assert np.abs(run.clocks - run.free).max() > 1e-10


@pytest.mark.parametrize("method", ["h2", "edge", "off"])
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(("interval_s", "period_epochs"), [(0.25, 1), (1.0, 2), (7.0, 37)])
def test_cores_equal_the_equations_at_every_step(tmp_path, graph, method, interval_s, period_epochs):
    site = site_document(GRAPHS[graph], method=method, interval_s=interval_s, period_epochs=period_epochs)
    assert_cores_follow_the_paper(make_scenario(tmp_path, site, epochs=120))


@pytest.mark.parametrize("method", ["h2", "edge"])
def test_so_they_do_on_the_papers_own_site(method):
    assert_cores_follow_the_paper(load_scenario(PAPER, [f"tracking.method={method}"], duration_s=2100))
