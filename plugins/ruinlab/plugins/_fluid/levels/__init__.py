"""One engine for a fluid whose rules depend on its level: slabs joined at their edges (Bean and O'Reilly 2008).

A value F(x), by phase, solves +-F' + generator F + reward = 0 in a slab. From the top down, each slab and each edge
turns the law of returning from above it into that law just below it. From the floor up, the values then follow.
Such a law has a row for each rising phase, and columns for the falling phases, for being killed, and for the reward.
"""
