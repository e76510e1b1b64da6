"""The real gateway's routes on loopback, run with its own packages. Its daemon is never started."""

import sys

import uvicorn
from agent_utilities.gateway.api import dashboard_router
from agent_utilities.knowledge_graph.core.graph_compute import GraphComputeEngine
from agent_utilities.observability.gateway_metrics import GatewayMetricsMiddleware, metrics_endpoint
from fastapi import FastAPI

app = FastAPI()
app.include_router(dashboard_router, prefix="/api/dashboard")
app.add_middleware(GatewayMetricsMiddleware)
app.add_api_route("/metrics", metrics_endpoint)
clients = {}


@app.get("/write/{graph}")
def write(graph: str):
    """One write through the platform's own client, which moves its real breaker."""
    try:
        if graph not in clients:
            clients[graph] = GraphComputeEngine(graph_name=graph)
        clients[graph].add_node("n", {"type": "Test"})
    except Exception as error:
        return {"error": type(error).__name__}
    return {}


uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
