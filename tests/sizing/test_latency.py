"""The runtime model's latency, against a simulation that shares none of its arithmetic."""

import heapq
import itertools
import random
from collections import deque

import pytest

from console.sizing.answer import answer
from console.sizing.scenario import Scenario


class Host:
    """Circuits arrive at random, wait at the gate, think, and make their calls in rounds on the pool."""

    def __init__(self, admitted, pool, parallel, calls, call_time, think):
        self.places, self.connections, self.parallel = admitted, pool, parallel
        self.calls, self.call_time, self.think = calls, call_time, think
        self.rng, self.order = random.Random(1), itertools.count()
        self.now, self.due, self.latencies = 0, [], []
        self.at_gate, self.at_pool = deque(), deque()

    def after(self, mean, action, *arguments):
        heapq.heappush(self.due, (self.now + self.rng.expovariate(1) * mean, next(self.order), action, arguments))

    def arrive(self, rate):
        self.after(1 / rate, self.arrive, rate)
        self.at_gate.append(self.now)

    def ask(self, arrived, calls_left):
        if calls_left:
            self.at_pool.append((arrived, calls_left))
        else:
            self.latencies.append(self.now - arrived)
            self.places += 1

    def answered(self, arrived, calls_left):
        self.connections += self.parallel
        self.ask(arrived, calls_left - self.parallel)

    def mean_latency(self, rate, circuits):
        self.arrive(rate)
        while len(self.latencies) < circuits:
            while self.at_gate and self.places:
                self.places -= 1
                self.after(self.think, self.ask, self.at_gate.popleft(), self.calls)
            while self.at_pool and self.connections:
                self.connections -= self.parallel
                self.after(self.call_time, self.answered, *self.at_pool.popleft())
            self.now, _, action, arguments = heapq.heappop(self.due)
            action(*arguments)
        return sum(self.latencies) / circuits


def model(**inputs):
    return answer(Scenario("runtime", {name: str(value) for name, value in inputs.items()})).values


@pytest.mark.parametrize("load", [0.5, 0.88])
@pytest.mark.parametrize("think", [0.01, 0.3, 2])
@pytest.mark.parametrize(("admitted", "pool", "parallel"), [(5, 60, 1), (20, 60, 3), (12, 8, 1), (50, 18, 3)])
def test_latency_is_within_a_tenth_of_a_simulation(admitted, pool, parallel, think, load):
    inputs = {"admitted": admitted, "pool": pool, "parallel_agents": parallel, "think_time": think}
    inputs |= {"calls_per_circuit": 6, "call_time": 0.1}
    rate = load * model(**inputs)["throughput_per_s"]
    simulated = Host(admitted, pool, parallel, 6, 0.1, think).mean_latency(rate, 50_000 if load > 0.8 else 5000)
    assert model(**inputs, arrival_rate=f"{rate:.4f}")["latency_s"] == pytest.approx(simulated, rel=0.1)


def test_the_wait_at_a_nearly_full_gate_counts():
    assert 3.3 < model(admitted=20, call_time="10ms", think_time="900ms")["latency_s"] < 4


def test_a_wide_gate_and_pool_add_no_wait():
    values = model(admitted=100_000, circuits=100_000, pool=5000, think_time=0)
    assert values["latency_s"] == pytest.approx(1.25)
