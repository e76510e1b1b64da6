"""A live story in which a step dies, and the operator then goes the other way. Its seed says at which request."""

import itertools

from tests.stories.live_story import LiveStory

DEATHS = ("kill", "kill before it is sent")
PLOTS = (("live",), ("live", "abort"))  # the last step is the one that dies
_ENGINES = 2  # which `play` takes from the seed
_MOST_REQUESTS = 480
_STRIDE = 743  # a prime, so that the first few seeds are spread over the cases, and all of them cover every one
CASES = list(itertools.product(range(_MOST_REQUESTS), PLOTS, DEATHS, range(_ENGINES)))


class Turnabout(LiveStory):
    def __init__(self, fleet, folder, seed):
        super().__init__(fleet, folder, seed)
        self.request, self.plot, self.death = CASES[seed // _ENGINES * _STRIDE % (len(CASES) // _ENGINES) * _ENGINES][
            :3
        ]

    async def _tell(self):
        *whole, last = self.plot
        for step in whole:
            await self._run(self._step(step))
            await self._interlude()
        self.fault = self.death, None, itertools.count(-self.request)
        await self._run(self._step(last))
        await self._interlude()
        return await self._finish(forwards=last == "abort")

    async def _interlude(self):
        """Nothing is damaged, so no step has a reason to ask."""
        for _ in range(12):
            await self._write()
