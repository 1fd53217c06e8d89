"""The agent's service, ticked by hand."""

from node_agent.service import AgentService
from tests.benches import bench


async def test_a_restarted_agent_does_not_call_a_locked_clock_cold(tmp_path):
    """Its neighbours would forget the frequency that they have learnt."""
    agent, sent = AgentService(bench("ab", beside=""), "b", tmp_path), []

    async def answer_meanwhile(epochs):
        agent._core_for("SA.45s 1").clock_reports(epochs - 0.2, locked=True, steer=1e-10)
        agent._clock.identity = "SA.45s 1"

    agent.wait_until, agent.broker.send = answer_meanwhile, lambda _, message, retain: sent.append(message)
    agent.start_core(100, 1, None)
    for epoch in (100, 101):
        await agent.run_epoch(epoch)
    assert [estimate.mode for estimate in sent] == ["acquiring"]


async def test_each_row_names_its_clock_and_none_is_of_two(tmp_path):
    agent, rows = AgentService(bench("ab", beside=""), "b", tmp_path), []
    plugged_in = iter(
        ["SA.45s 1, firmware 1.08", "SA.45s 1, firmware 1.08", *["SA.45s 2, firmware 1.09"] * 2]
    )

    async def answer_meanwhile(_):
        agent._core_for(next(plugged_in))

    agent.wait_until, agent.storage.record = answer_meanwhile, rows.append
    agent.start_core(100, 1, None)
    for epoch in range(100, 104):
        await agent.run_epoch(epoch)
    assert {row["epoch"]: row["device"] for row in rows} == {
        100: "SA.45s_1",
        101: "SA.45s_1",
        103: "SA.45s_2",
    }
