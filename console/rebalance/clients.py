"""Whether a plan is for this fleet, and which of its lists the gateway uses."""

import asyncio

from console.rebalance.plan import Plan
from console.settings.access import Access
from console.settings.resolve import Settings, require_sound
from console.store.stage import Clients
from probes.errors import FleetError


def require_this_fleet(settings: Settings, plan: Plan) -> None:
    require_sound(plan.new)
    advice = "Switch to its context, or plan again."
    if plan.context and settings.context and plan.context != settings.context:
        advice += (
            f" If this is the same fleet and the plan has been begun, give its id, {plan.id}, in place of its file."
        )
        raise FleetError(f"the plan is not for this fleet: it was made in the context {plan.context}", advice)
    if settings.endpoints and set(settings.endpoints) not in (set(plan.old), set(plan.new)):
        origin = settings.origins.get("endpoints", "the settings")
        raise FleetError(f"the plan is not for this fleet: the list in {origin} is neither its old nor its new", advice)


async def gateway_side(access: Access, plan: Plan, *, required: bool) -> Clients | None:
    """Return which of the plan's lists the gateway is on. Return None when there is no telling."""
    try:
        async with asyncio.timeout(None if required else access.settings.timeout):
            shards = await access.gateway_list()
    except TimeoutError:
        return None
    except FleetError as error:
        if required:
            advice = f"{error.next_step} If you know which, add --clients old or --clients new.".strip()
            raise FleetError(f"cannot tell which list the gateway uses: {error.cause}", advice) from None
        return None  # stopping the gateway is one way to pause the writers
    if shards is not None and set(shards) not in (set(plan.old), set(plan.new)):
        cause = "the plan is not for this fleet: the gateway uses neither its old list nor its new"
        raise FleetError(cause, "Plan again.")
    if shards is None or not plan.list_changes:
        return None
    return Clients.NEW if set(shards) == set(plan.new) else Clients.OLD
