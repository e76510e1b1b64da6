"""The real gateway's own classes as clients of an engine. It is run with the gateway's packages.

Each line of input names a socket, a graph and a serial number. The answer is all that its channel and its subscription
to the change feed have received since the first such line.
"""

import json
import sys
from types import SimpleNamespace

from agent_utilities.knowledge_graph.core.graph_compute import GraphComputeEngine
from agent_utilities.messaging import agent_channel

try:
    from agent_utilities.graph.reactive.engine_subscription import subscribe
except ImportError:  # 0.48 follows no feed
    subscribe = None


class AgentRun:
    def __init__(self, socket, graph):
        self.compute = GraphComputeEngine(graph_name=graph, endpoint=f"unix://{socket}")
        self.engine, self.changes = SimpleNamespace(graph_compute=self.compute), []
        self.channel = agent_channel.open_channel(self.engine, graph, "run")
        self.feed = subscribe and subscribe(self.compute, "", lambda event: self.changes.append(event["node_id"]))

    def work(self, serial):
        self.compute.add_node(f"g{serial}", {"type": "Task", "name": f"g{serial}"})
        agent_channel.send(self.engine, self.channel, "agent", f"message {serial}")
        received = {"messages": [each["payload"] for each in agent_channel.receive(self.engine, self.channel)[0]]}
        if self.feed:
            received["tasks"] = len(self.compute.query_cypher("MATCH (n:Task) RETURN n.name"))
            for _ in range(2):
                self.feed.poll()
        return received | {"changes": self.changes}


runs = {}
for line in sys.stdin:
    socket, graph, serial = json.loads(line)
    try:
        if (socket, graph) not in runs:
            runs[socket, graph] = AgentRun(socket, graph)
        answer = runs[socket, graph].work(serial)
    except Exception as error:
        answer = {"error": repr(error)}
    print("answer", json.dumps(answer), flush=True)
