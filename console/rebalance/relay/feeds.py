"""Change feeds across a reroute.

Each engine numbers a graph's changes by itself, so a subscriber's position means nothing on another. The relay joins
the engines' feeds into one. At each reroute, the routes record where the old engine's feed ended and where the new
one's stood, which is after our own copying. A subscriber reads the old engine up to that point, and then the new one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from console.store.routes import FeedStretch

METHODS = ("Watch", "CdcRead")


@dataclass(frozen=True)
class FeedRead:
    """One request, which reads from one stretch."""

    stretch: FeedStretch
    position: int  # as the subscriber counts
    is_of_the_past: bool  # the graph has since left that engine

    @classmethod
    def at(cls, position: int, stretches: Sequence[FeedStretch]) -> "FeedRead":
        stretch = next((each for each in reversed(stretches) if each.start <= position), stretches[0])
        return cls(stretch, position, stretch is not stretches[-1])

    @property
    def params(self) -> dict[str, int]:
        """Return the parameters to send to the engine.

        Nothing new comes to an old stretch, so there is no waiting for it.
        """
        from_seq = self.position - self.stretch.start + self.stretch.engines_start
        return {"from_seq": from_seq, "timeout_ms": 0} if self.is_of_the_past else {"from_seq": from_seq}

    def as_the_subscriber_counts(self, result: Any, stretches: Sequence[FeedStretch]) -> Any:
        """`stretches` are as they are now, as the graph may have been rerouted while the engine waited for a change."""
        later = stretches[stretches.index(self.stretch) + 1 :] if self.stretch in stretches else ()
        shift = self.stretch.start - self.stretch.engines_start
        events = [
            event | {"seq": event["seq"] + shift}
            for event in (result if isinstance(result, list) else result["events"])
        ]
        events = [event for event in events if not later or event["seq"] < later[0].start]
        if isinstance(result, list):
            return events
        position = result["next_seq"] + shift
        if later:
            has_restarted = self.is_of_the_past and position <= self.position  # and forgotten its feed
            position = later[0].start if has_restarted else min(position, later[0].start)
        return result | {"events": events, "next_seq": position}
